//! What a file says, key by key: to tell what has changed in it, or to hand a part of it on.

use std::fmt;

use super::tree::{KeyValue, TomlValue};

/// In the file's order, with the environment laid over it.
#[derive(Clone, Default)]
pub struct Keys(Vec<Key>);

/// Two files may mean the same in other words.
impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub path: Vec<String>,
    /// As TOML, and alike for `5` and `5.0`. `None` for a table, whose keys follow.
    pub value: Option<String>,
}

impl Keys {
    pub(super) fn of(items: &[KeyValue]) -> Self {
        let mut keys = Self::default();
        keys.add(&[], items);
        keys
    }

    fn add(&mut self, table: &[String], items: &[KeyValue]) {
        for KeyValue { key, value, .. } in items {
            let path = [table, std::slice::from_ref(key)].concat();
            if let TomlValue::Table(inner) = value {
                self.0.push(Key { path: path.clone(), value: None });
                self.add(&path, inner);
            } else {
                self.0.push(Key { path, value: Some(as_toml(value)) });
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Key> {
        self.0.iter()
    }
}

impl Key {
    /// Such as `axis.x.velocity`.
    pub fn name(&self) -> String {
        self.path.iter().map(|part| toml_key(part)).collect::<Vec<_>>().join(".")
    }

    pub fn parts(&self) -> Vec<&str> {
        self.path.iter().map(String::as_str).collect()
    }
}

pub fn toml_key(name: &str) -> String {
    let bare =
        !name.is_empty() && name.chars().all(|each| each.is_ascii_alphanumeric() || "_-".contains(each));
    if bare { name.to_owned() } else { quoted(name) }
}

/// JSON's escapes are TOML's too, but for that of the delete character.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7F', "\\u007F")
}

fn as_toml(value: &TomlValue) -> String {
    match value {
        TomlValue::Text(text) | TomlValue::Loose(text) => quoted(text.trim()),
        TomlValue::Other(what) => quoted(what),
        TomlValue::Integer(whole) => whole.to_string(),
        TomlValue::Float(number) => format!("{number:?}").trim_end_matches(".0").to_owned(),
        TomlValue::Boolean(on) => on.to_string(),
        TomlValue::List(values) => format!("[{}]", values.iter().map(as_toml).collect::<Vec<_>>().join(", ")),
        TomlValue::Table(items) => {
            let pair = |item: &KeyValue| format!("{} = {}", toml_key(&item.key), as_toml(&item.value));
            format!("{{ {} }}", items.iter().map(pair).collect::<Vec<_>>().join(", "))
        }
    }
}

/// Lets every text be read as whatever its key needs, as it was if it came from the environment.
pub(super) fn loosen(items: &mut [KeyValue]) {
    for item in items {
        match &mut item.value {
            TomlValue::Table(inner) => loosen(inner),
            TomlValue::Text(text) => item.value = TomlValue::Loose(std::mem::take(text)),
            _ => {}
        }
    }
}
