//! How one spec differs from another.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Spec;

/// Returns a phrase for each changed field, such as `masters 3 → 5` or `config.timeout`.
pub fn changes(before: &Spec, after: &Spec) -> Vec<String> {
    let (before, after) = (json!(before), json!(after));
    let describe = |field: &str| match (&before[field], &after[field]) {
        (old, new) if field == "config" => {
            differing(old, new).map(|name| format!("config.{}", name.escape_debug())).collect()
        }
        (Value::Number(old), Value::Number(new)) => vec![format!("{field} {old} → {new}")],
        _ => vec![field.to_owned()],
    };
    let mut fields = Vec::from_iter(differing(&before, &after));
    fields.sort_by_key(|&field| !after[field].is_number());
    fields.into_iter().flat_map(describe).collect()
}

fn differing<'a>(before: &'a Value, after: &'a Value) -> impl Iterator<Item = &'a str> {
    let names = [before, after].into_iter().filter_map(Value::as_object).flat_map(|it| it.keys());
    BTreeSet::from_iter(names.map(String::as_str))
        .into_iter()
        .filter(|name| before[name] != after[name])
}
