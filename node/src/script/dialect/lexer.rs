//! The tokens of Lua 5.1.

use super::SyntaxError;

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];

/// A symbol comes before its prefixes, so that the first match is the longest.
const SYMBOLS: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", "(", ")", ",", ".", "=", "[", "]", "{", "}", "+", "-",
    "*", "/", "%", "^", "#", "<", ">", ";", ":",
];

/// How much of a token an error quotes.
const MAX_QUOTED_BYTES: usize = 80;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Name,
    /// A keyword or a symbol.
    Fixed(&'static str),
    Number(f64),
    Text(Vec<u8>),
    /// A byte that starts no token. The parser reports what it expected instead.
    Stray,
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub spelling: &'a [u8],
    /// The line on which it ends.
    pub line: usize,
}

impl Token<'_> {
    pub fn error(&self, problem: &str) -> SyntaxError {
        match (&self.kind, self.spelling) {
            (Kind::End, _) => error_near(self.line, problem, b"<eof>"),
            (Kind::Stray, [byte]) if byte.is_ascii_control() => {
                error_near(self.line, problem, format!("char({byte})").as_bytes())
            }
            _ => error_near(self.line, problem, self.spelling),
        }
    }
}

fn error_near(line: usize, problem: &str, near: &[u8]) -> SyntaxError {
    let near = String::from_utf8_lossy(&near[..near.len().min(MAX_QUOTED_BYTES)]);
    SyntaxError { line, problem: format!("{problem} near '{near}'") }
}

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    rest: &'a [u8],
    line: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a [u8]) -> Lexer<'a> {
        Lexer { rest: source, line: 1 }
    }

    pub fn next(&mut self) -> Result<Token<'a>, SyntaxError> {
        self.skip_blanks()?;
        let start = self.rest;
        let kind = match *start {
            [] => Kind::End,
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number()?,
            [quote @ (b'"' | b'\''), ..] => self.quoted(quote)?,
            [b'[', b'[' | b'=', ..] => match self.long_bracket("string")? {
                Some(text) => Kind::Text(text),
                None => {
                    let opening = 1 + count(&start[1..], |byte| byte == b'=');
                    return Err(self.error("invalid long string delimiter", &start[..opening]));
                }
            },
            [first, ..] if is_word(first) => {
                let word = self.take(count(start, is_word));
                let keyword = KEYWORDS.iter().find(|keyword| keyword.as_bytes() == word);
                keyword.map_or(Kind::Name, |keyword| Kind::Fixed(keyword))
            }
            _ => {
                let symbol = SYMBOLS.iter().find(|symbol| start.starts_with(symbol.as_bytes()));
                self.take(symbol.map_or(1, |symbol| symbol.len()));
                symbol.map_or(Kind::Stray, |symbol| Kind::Fixed(symbol))
            }
        };
        Ok(Token { kind, spelling: &start[..start.len() - self.rest.len()], line: self.line })
    }

    fn skip_blanks(&mut self) -> Result<(), SyntaxError> {
        loop {
            match self.rest {
                [b' ' | b'\t' | 0x0b | 0x0c, rest @ ..] => self.rest = rest,
                [b'-', b'-', rest @ ..] => {
                    self.rest = rest;
                    if self.long_bracket("comment")?.is_none() {
                        self.take(count(rest, |byte| !matches!(byte, b'\n' | b'\r')));
                    }
                }
                _ => {
                    if !self.line_break() {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Takes a line break of any of the four kinds, if one is next.
    fn line_break(&mut self) -> bool {
        self.rest = match self.rest {
            [b'\r', b'\n', rest @ ..] | [b'\n', b'\r', rest @ ..] | [b'\r' | b'\n', rest @ ..] => {
                rest
            }
            _ => return false,
        };
        self.line += 1;
        true
    }

    fn number(&mut self) -> Result<Kind, SyntaxError> {
        let mut len = count(self.rest, |byte| byte.is_ascii_digit() || byte == b'.');
        if let [b'e' | b'E', b'+' | b'-', ..] = self.rest[len..] {
            len += 2;
        }
        let spelling = self.take(len + count(&self.rest[len..], is_word));
        let value = match spelling {
            [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => {
                digits.iter().try_fold(0.0, |value, &digit| {
                    Some(value * 16.0 + f64::from(char::from(digit).to_digit(16)?))
                })
            }
            _ => str::from_utf8(spelling).ok().and_then(|text| text.parse().ok()),
        };
        value.map(Kind::Number).ok_or_else(|| self.error("malformed number", spelling))
    }

    fn quoted(&mut self, quote: u8) -> Result<Kind, SyntaxError> {
        let mut text = self.take(1).to_vec();
        loop {
            match *self.rest {
                [] | [b'\\'] => return Err(self.error("unfinished string", b"<eof>")),
                [b'\n' | b'\r', ..] => return Err(self.error("unfinished string", &text)),
                [b'\\', ..] => {
                    self.take(1);
                    let byte = self.escape();
                    text.push(byte.ok_or_else(|| self.error("escape sequence too large", &text))?);
                }
                [byte, ..] => {
                    self.take(1);
                    if byte == quote {
                        return Ok(Kind::Text(text.split_off(1)));
                    }
                    text.push(byte);
                }
            }
        }
    }

    /// What follows a backslash. A letter without a meaning, such as `x`, stands for itself.
    fn escape(&mut self) -> Option<u8> {
        if self.line_break() {
            return Some(b'\n');
        }
        let digits = self.rest.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        if digits > 0 {
            return str::from_utf8(self.take(digits)).ok()?.parse().ok();
        }
        Some(match self.take(1)[0] {
            b'a' => 0x07,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'v' => 0x0b,
            other => other,
        })
    }

    /// Takes `[==[ ... ]==]` and returns what is inside, if such a bracket opens here.
    fn long_bracket(&mut self, what: &str) -> Result<Option<Vec<u8>>, SyntaxError> {
        let level_of = |text: &[u8], bracket: u8| {
            let signs = text.strip_prefix(&[bracket])?;
            let level = count(signs, |byte| byte == b'=');
            (signs.get(level) == Some(&bracket)).then_some(level)
        };
        let Some(level) = level_of(self.rest, b'[') else { return Ok(None) };
        self.take(level + 2);
        self.line_break();
        let mut text = Vec::new();
        while level_of(self.rest, b']') != Some(level) {
            if self.rest.is_empty() {
                return Err(self.error(&format!("unfinished long {what}"), b"<eof>"));
            }
            text.push(if self.line_break() { b'\n' } else { self.take(1)[0] });
        }
        self.take(level + 2);
        Ok(Some(text))
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest;
        taken
    }

    fn error(&self, problem: &str, near: &[u8]) -> SyntaxError {
        error_near(self.line, problem, near)
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn count(text: &[u8], wanted: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| wanted(byte)).count()
}
