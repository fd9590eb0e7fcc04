//! The text of INFO.

use std::fmt::{Display, Write};

/// The lines of the reply.
#[derive(Default)]
pub struct Fields(String);

impl Fields {
    pub fn begin_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0 += &format!("{gap}# {title}\r\n");
    }

    pub fn into_text(self) -> String {
        self.0
    }

    /// Line breaks in the value become spaces, so that a path or a name cannot add a field.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(['\r', '\n'], " ");
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.2}", if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 })
}
