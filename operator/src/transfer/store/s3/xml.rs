//! As much of XML as S3's answers need: elements without attributes, and their text.

/// What is inside each element of this name.
pub fn elements<'a>(xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let (open, close, mut rest) = (format!("<{name}>"), format!("</{name}>"), xml);
    std::iter::from_fn(move || {
        let (inside, after) = rest.split_once(&open)?.1.split_once(&close)?;
        rest = after;
        Some(inside)
    })
}

/// The text of the first element of this name.
pub fn text(xml: &str, name: &str) -> Option<String> {
    let mut parts = elements(xml, name).next()?.split('&');
    let mut text = parts.next()?.to_owned();
    for part in parts {
        let (entity, rest) = part.split_once(';')?;
        text.push(character(entity)?);
        text.push_str(rest);
    }
    Some(text)
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn character(entity: &str) -> Option<char> {
    match entity {
        "amp" => Some('&'),
        "lt" => Some('<'),
        "gt" => Some('>'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        _ => char::from_u32(match entity.strip_prefix("#x") {
            Some(digits) => u32::from_str_radix(digits, 16).ok()?,
            None => entity.strip_prefix('#')?.parse().ok()?,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_unescaped_once_and_an_element_that_is_cut_short_has_none() {
        let xml = "<KeyCount>2</KeyCount><Key>a&amp;lt;&#34;&#x41;</Key><Key>b</Key><Key>c";
        assert_eq!(text(xml, "Key").unwrap(), "a&lt;\"A");
        assert_eq!(elements(xml, "Key").count(), 2);
        assert_eq!(text("<Key>a&b</Key>", "Key"), None);
    }
}
