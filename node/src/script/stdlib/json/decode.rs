//! JSON as Lua values. Like Lua CJSON, it takes any bytes in a string and what C takes for a number.

use mlua::{Table, Value};

use super::{Settings, Switch};
use crate::script::MAX_DEPTH;
use crate::script::call::Call;
use crate::script::error::{LuaError, Result};

pub(super) fn decode(call: &Call, settings: &Settings, text: &[u8]) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(LuaError::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { call, settings, text, offset: 0, token_start: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token {
    Scalar(Value),
    /// One of `{}[]:,`.
    Mark(u8),
    End,
    /// An invalid token, with the reason.
    Invalid(&'static str),
}

struct Decoder<'a> {
    call: &'a Call<'a>,
    settings: &'a Settings,
    text: &'a [u8],
    offset: usize,
    /// Where an error points: the last token, or the fault within it.
    token_start: usize,
}

impl Decoder<'_> {
    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        let (close, expected) = match first {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'[') => (b']', "comma or array end"),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            other => return Err(self.unexpected("value", &other)),
        };
        let table = self.open(depth + 1)?;
        for index in 1.. {
            let mut token = self.token()?;
            match token {
                Token::Mark(mark) if mark == close => break,
                _ if index == 1 => {}
                Token::Mark(b',') => token = self.token()?,
                _ => return Err(self.unexpected(expected, &token)),
            }
            let (key, first) = match close {
                b']' => (Value::Integer(index), token),
                _ => (self.key(token)?, self.token()?),
            };
            table.raw_set(key, self.value(first, depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn open(&self, depth: usize) -> Result<Table> {
        if depth > self.settings.decode_depth.min(MAX_DEPTH) {
            let at = self.offset;
            return Err(LuaError::Message(format!(
                "Found too many nested data structures ({depth}) at character {at}"
            )));
        }
        Ok(self.call.lua.create_table()?)
    }

    /// Reads an object's key and the colon after it.
    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.call.run.step()?;
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.offset) {
            self.offset += 1;
        }
        self.token_start = self.offset;
        let (token, len) = match self.text[self.offset..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::NULL), 4),
            _ => return Ok(self.number()),
        };
        self.offset += len;
        Ok(token)
    }

    fn number(&mut self) -> Token {
        let rest = &self.text[self.offset..];
        let lenient = self.settings.decode_invalid_numbers == Switch::On;
        match leading_number(rest) {
            Some((value, len)) if lenient || is_json_number(rest) => {
                self.offset += len;
                Token::Scalar(Value::Number(value))
            }
            _ if matches!(rest[0], b'-' | b'0'..=b'9') => Token::Invalid("invalid number"),
            _ => Token::Invalid("invalid token"),
        }
    }

    fn string(&mut self) -> Result<Token> {
        let mut bytes = Vec::new();
        self.offset += 1;
        let problem = loop {
            let rest = &self.text[self.offset..];
            let (plain, rest) =
                rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.offset += plain.len();
            let (character, len) = match rest {
                [b'"', ..] => {
                    self.offset += 1;
                    let whole = if bytes.is_empty() { plain } else { &[&bytes, plain].concat() };
                    return Ok(Token::Scalar(Value::String(self.call.lua.create_string(whole)?)));
                }
                [b'\\', b'u', ..] => match unicode_escape(rest) {
                    Some(escape) => escape,
                    None => break "invalid unicode escape code",
                },
                [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => (char::from(*same), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            bytes.extend_from_slice(plain);
            bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.offset += len;
        };
        self.token_start = self.offset;
        Ok(Token::Invalid(problem))
    }

    fn unexpected(&self, expected: &str, token: &Token) -> LuaError {
        let found = match token {
            Token::Invalid(problem) => problem,
            Token::End => "T_END",
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
        };
        let at = self.token_start + 1;
        LuaError::Message(format!("Expected {expected} but found {found} at character {at}"))
    }
}

/// The character that `text` starts with as `\uXXXX`, or as a surrogate pair, and its length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([0, 6].into_iter().map_while(unit)).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// Whether a number starts as JSON wants: no plus sign, leading zero, hexadecimal or word.
fn is_json_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}

/// The number that `text` starts with, and its length.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let skip = |from: usize, wanted: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| wanted(byte)).count()
    };
    let after_sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let start = after_sign(0);
    let end = match &text[start..] {
        [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => {
            let end = skip(start + 2, u8::is_ascii_hexdigit);
            let digits = text[start + 2..end].iter().filter_map(|&d| char::from(d).to_digit(16));
            let magnitude = digits.fold(0.0, |sum, digit| sum * 16.0 + f64::from(digit));
            return Some((if text[0] == b'-' { -magnitude } else { magnitude }, end));
        }
        [b'i' | b'I' | b'n' | b'N', ..] => skip(start, u8::is_ascii_alphabetic),
        [b'.', ..] if start == 0 => return None,
        _ => {
            let mut end = skip(start, u8::is_ascii_digit);
            if text.get(end) == Some(&b'.') {
                end = skip(end + 1, u8::is_ascii_digit);
            }
            let has_exponent = matches!(text.get(end), Some(b'e' | b'E'))
                && text.get(after_sign(end + 1)).is_some_and(u8::is_ascii_digit);
            if has_exponent { skip(after_sign(end + 1), u8::is_ascii_digit) } else { end }
        }
    };
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
