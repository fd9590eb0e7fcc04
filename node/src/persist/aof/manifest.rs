//! The list of a log's parts: a line of `file <name> seq <number> type <b|i|h>` for each.

use std::fmt;

use crate::number::parse_i64;
use crate::persist::{Fault, ReadError};
use crate::resp::{quote, split_words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, ReadError> {
        let (mut manifest, mut offset) = (Self::default(), 0);
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            manifest.add(line).map_err(|cause| ReadError::at(Fault::Malformed(cause), offset))?;
            offset += line.len() as u64;
        }
        if manifest.parts().next().is_none() {
            return Err(ReadError::at(Fault::Malformed("the manifest lists no file"), offset));
        }
        Ok(manifest)
    }

    /// The files, in the order in which they are replayed.
    pub fn parts(&self) -> impl Iterator<Item = &Part> + use<'_> {
        self.base.iter().chain(&self.increments)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if !line.ends_with(b"\n") {
            return Err("the last line is cut short");
        }
        if line.starts_with(b"#") {
            return Ok(());
        }
        let words = split_words(line).map_err(|_| "a line has unbalanced quotes")?;
        let (fields, []) = words.as_chunks() else { return Err("a field has no value") };
        // Other fields are for later versions.
        let field = |wanted: &[u8]| {
            let found = fields.iter().find(|[name, _]| name.eq_ignore_ascii_case(wanted));
            found.map(|[_, value]| &value[..]).ok_or("a line lacks its file, seq or type")
        };
        let name = str::from_utf8(field(b"file")?).ok().filter(|name| is_file_name(name));
        let sequence = parse_i64(field(b"seq")?).and_then(|number| number.try_into().ok());
        let part = Part {
            name: name.ok_or("a name is not that of a file in this directory")?.into(),
            sequence: sequence.filter(|&number| number > 0).ok_or("a seq is not positive")?,
        };
        match field(b"type")? {
            // A history file has been replaced by a rewrite, and is not replayed.
            b"h" => {}
            _ if self.parts().any(|listed| listed.name == part.name) => {
                return Err("a file is listed twice");
            }
            b"b" if self.base.is_some() => return Err("there is a second base"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                return Err("the incremental files are out of order");
            }
            b"i" => self.increments.push(part),
            _ => return Err("a file's type is unknown"),
        }
        Ok(())
    }
}

fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\\', '\0'])
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let increments = self.increments.iter().map(|part| (part, 'i'));
        for (part, kind) in self.base.iter().map(|part| (part, 'b')).chain(increments) {
            let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'".contains(&byte);
            let is_plain = part.name.bytes().all(is_plain);
            let name = if is_plain { part.name.clone() } else { quote(part.name.as_bytes()) };
            writeln!(f, "file {name} seq {} type {kind}", part.sequence)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "file a.2.base.rdb seq 2 type b\n# note\nfile a.1.base.rdb seq 1 type h\n\
                          type i seq 3 file \"a b\\n\\xc3\\xa9'\" startoffset 9\nfile c seq 5 type i\n";

    #[test]
    fn history_comments_and_unknown_fields_are_passed_over() {
        let manifest = Manifest::parse(SAMPLE.as_bytes()).unwrap();
        let names: Vec<_> = manifest.parts().map(|part| &part.name).collect();
        assert_eq!(names, ["a.2.base.rdb", "a b\né'", "c"]);
    }

    #[test]
    fn a_bad_line_is_refused_with_its_offset() {
        let cases = [
            ("file b seq 2 type i", "cut short"),
            ("file ../b seq 2 type i\n", "not that of a file in this directory"),
            ("file b seq 0 type i\n", "not positive"),
            ("file b seq 1 type i\n", "out of order"),
            ("file a seq 2 type i\n", "listed twice"),
            ("file b seq 2 type x\n", "type is unknown"),
            ("file b seq 2\n", "lacks its file, seq or type"),
        ];
        for (line, cause) in cases {
            let error = Manifest::parse(format!("file a seq 1 type i\n{line}").as_bytes());
            let error = error.unwrap_err().to_string();
            assert!(error.contains(cause) && error.ends_with("at offset 20"), "{error}");
        }
        assert!(Manifest::parse(b"").is_err());
    }

    #[test]
    fn damaged_text_is_refused_or_gives_a_manifest_that_can_be_written_back() {
        let mut accepted = 0;
        for seed in 0..5000 {
            let (mut rng, mut text) = (fastrand::Rng::with_seed(seed), SAMPLE.as_bytes().to_vec());
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..text.len());
                match rng.u8(..3) {
                    0 => text[at] = rng.u8(..),
                    1 => text.insert(at, *rng.choice(b"\"'\\ \n/9-#\0").unwrap()),
                    _ => _ = text.remove(at),
                }
            }
            match Manifest::parse(&text) {
                Ok(manifest) => {
                    let again = Manifest::parse(manifest.to_string().as_bytes());
                    assert_eq!(again.ok(), Some(manifest), "seed {seed}");
                    accepted += 1;
                }
                Err(error) => assert!(error.offset <= text.len() as u64, "seed {seed}"),
            }
        }
        assert!((100..4900).contains(&accepted), "{accepted}");
    }
}
