//! Commands as people type them: words, of which some are in quotes.

/// `None` if a quote is not closed, or is not followed by a space.
pub fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let plain = line.iter().take_while(|it| !it.is_ascii_whitespace() && !b"\"'".contains(it));
        let mut word = line.split_off(..plain.count())?.to_vec();
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            line = unquote(rest, *quote, &mut word)?;
            line.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
        }
        words.push(word);
    }
}

/// Returns what follows the closing quote.
fn unquote<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return None,
            (_, [first, rest @ ..]) if *first == quote => return Some(rest),
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => {
                let known = b"nrtba".iter().position(|it| it == letter);
                (known.map_or(*letter, |index| b"\n\r\t\x08\x07"[index]), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_keep_spaces_and_give_escapes_their_meaning() {
        let words = split(br#" SET "a b\x41\n" 'it\'s\n' "" "#).unwrap();
        assert_eq!(words, [&b"SET"[..], b"a bA\n", b"it's\\n", b""]);
        assert_eq!([split(b"\"open"), split(b"'a'b")], [None, None]);
    }
}
