//! The Luau that a script is translated to.
//!
//! It is a chunk that takes the prelude's two support functions and returns the script as a
//! function. Their names are random, so no script can name or shadow them.

use std::fmt::Write;

use super::lexer::{Kind, Token};

/// A place in the output.
#[derive(Clone, Copy)]
pub(super) struct Position(usize);

#[derive(Clone, Copy)]
enum Insertion {
    CallOfText,
    /// The local `arg` of a function that takes `...`: its arguments, unless it uses `...` itself.
    Arg {
        filled: bool,
    },
}

pub(super) struct Output {
    code: String,
    line: usize,
    /// Code to insert at earlier positions, whose need is known only after later tokens.
    insertions: Vec<(Position, Insertion)>,
}

impl Output {
    pub fn new() -> Output {
        Output { code: String::new(), line: 1, insertions: Vec::new() }
    }

    /// Moves the output to `line`, and returns the position at which the next token will start.
    pub fn position(&mut self, line: usize) -> Position {
        self.code.extend(std::iter::repeat_n('\n', line.saturating_sub(self.line)));
        self.line = self.line.max(line);
        Position(self.code.len())
    }

    pub fn token(&mut self, token: &Token) {
        self.position(token.line);
        match &token.kind {
            Kind::Number(value) if value.is_infinite() => self.code.push_str("1e999"),
            Kind::Number(value) => self.write(format_args!("{value:e}")),
            Kind::Text(text) => {
                self.code.push('"');
                for &byte in text {
                    match byte {
                        b' '..=b'~' if !matches!(byte, b'"' | b'\\') => self.code.push(byte.into()),
                        _ => self.write(format_args!("\\{byte:03}")),
                    }
                }
                self.code.push('"');
            }
            _ => self.code.extend(token.spelling.iter().map(|&byte| char::from(byte))),
        }
        self.code.push(' ');
    }

    /// Wraps the code since `start`, an operand of `..`, in the call that prints numbers as 5.1
    /// does.
    pub fn as_text(&mut self, start: Position) {
        self.insertions.push((start, Insertion::CallOfText));
        self.code.push(')');
    }

    pub fn declare_arg(&mut self, body: Position, filled: bool) {
        self.insertions.push((body, Insertion::Arg { filled }));
    }

    pub fn finish(mut self) -> String {
        let salt = fastrand::u32(..);
        let (text, pack) = (format!("_t{salt:x}"), format!("_p{salt:x}"));
        let mut chunk = format!("local {text}, {pack} = ... return function(...) ");
        self.insertions.sort_by_key(|(position, _)| position.0);
        let mut copied = 0;
        for (Position(at), insertion) in self.insertions {
            chunk.push_str(&self.code[copied..at]);
            copied = at;
            match insertion {
                Insertion::CallOfText => chunk.extend([&text, "("]),
                Insertion::Arg { filled: true } => chunk.extend(["local arg = ", &pack, "(...); "]),
                Insertion::Arg { filled: false } => chunk.push_str("local arg; "),
            }
        }
        chunk + &self.code[copied..] + "end"
    }

    fn write(&mut self, text: std::fmt::Arguments) {
        self.code.write_fmt(text).expect("a String takes any write");
    }
}
