//! Reads the keys of one table by type, and collects every mistake with its line.

use std::{
    cell::RefCell, fmt::Display, ops::RangeInclusive, path::Path, rc::Rc, str::FromStr, time::Duration,
};

use super::{
    Keys, Mistake, Mistakes, keys, listed, nearest, tree,
    tree::{KeyValue, Provenance, TomlValue},
};

const MAX_NAME_LENGTH: usize = 64;

/// Dropping it reports the keys that nobody asked for.
pub struct Table {
    pub name: String,
    path: String,
    origin: Provenance,
    items: Vec<KeyValue>,
    known: Vec<&'static str>,
    /// Its keys cannot be judged, or are names.
    open: bool,
    mistakes: Rc<RefCell<Vec<Mistake>>>,
}

impl Table {
    /// What `read` makes of the file, unless a mistake was found on the way.
    pub fn read_document<T>(
        path: &Path,
        bytes: &[u8],
        environment: Vec<(String, String)>,
        read: impl FnOnce(&mut Self) -> T,
    ) -> Result<T, Mistakes> {
        let mut items = tree::parse(bytes).map_err(|mistakes| Mistakes::of(path, mistakes))?;
        tree::override_with(&mut items, environment);
        let mistakes = Rc::default();
        let mut root = Self {
            name: String::new(),
            path: String::new(),
            origin: Provenance::File,
            items,
            known: Vec::new(),
            open: false,
            mistakes: Rc::clone(&mistakes),
        };
        let result = read(&mut root);
        drop(root);
        let mistakes: Vec<Mistake> = mistakes.take();
        if mistakes.is_empty() { Ok(result) } else { Err(Mistakes::of(path, mistakes)) }
    }

    pub fn keys(&self) -> Keys {
        Keys::of(&self.items)
    }

    /// For a document that was written from [`Self::keys`].
    pub fn loosen(&mut self) {
        keys::loosen(&mut self.items);
    }

    /// Drops every table `[key.name]` but the one named.
    pub fn keep_only(&mut self, key: &str, name: &str) {
        for item in self.items.iter_mut().filter(|item| item.key == key) {
            if let TomlValue::Table(tables) = &mut item.value {
                tables.retain(|table| table.key == name);
            }
        }
    }

    /// Puts a value from the command line in place of the file's.
    pub fn replace(&mut self, keys: &[&str], value: String) {
        let option = Provenance::Option(keys.last().copied().unwrap_or_default().to_owned());
        tree::insert(&mut self.items, keys, &option, value);
    }

    /// With no key, or one that is absent, the mistake is on the table's own line.
    pub fn mistake(&self, key: &str, problem: impl Display) {
        let origin = self.item(key).map_or(&self.origin, |item| &item.origin).clone();
        self.mistakes.borrow_mut().push(Mistake {
            origin,
            key: self.path_of(key),
            problem: problem.to_string(),
        });
    }

    /// For telling where a clash's other half stands.
    pub fn place_of(&self, key: &str) -> String {
        match self.item(key).map_or(&self.origin, |item| &item.origin) {
            Provenance::Line(line) => format!("{} (line {line})", self.path),
            _ => self.path.clone(),
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.item(key).is_some()
    }

    pub fn required(&mut self, key: &str, example: &str) -> &mut Self {
        if !self.has(key) {
            self.mistake(key, format!("is missing; add a line such as `{key} = {example}`"));
        }
        self
    }

    /// After a mistake that keeps it from being judged.
    pub fn allow_key(&mut self, key: &'static str) {
        self.known.push(key);
    }

    /// After a mistake that leaves open which keys are allowed.
    pub fn allow_any_key(&mut self) {
        self.open = true;
    }

    pub fn text(&mut self, key: &'static str) -> Option<String> {
        self.typed(key, "text in quotes", as_text)
    }

    pub fn parsed<T: FromStr>(&mut self, key: &'static str, expected: &str) -> Option<T> {
        self.typed(key, expected, |value| as_text(value)?.parse().ok())
    }

    pub fn boolean(&mut self, key: &'static str) -> Option<bool> {
        self.typed(key, "true or false", |value| match value {
            TomlValue::Boolean(value) => Some(*value),
            TomlValue::Loose(text) => text.trim().to_lowercase().parse().ok(),
            _ => None,
        })
    }

    pub fn number(&mut self, key: &'static str) -> Option<f64> {
        self.typed(key, "a number", as_number)
    }

    pub fn positive(&mut self, key: &'static str) -> Option<f64> {
        self.typed(key, "a number above 0", |value| as_number(value).filter(|number| *number > 0.0))
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.typed(key, &expected, |value| {
            let whole = match value {
                TomlValue::Integer(whole) => *whole,
                TomlValue::Loose(text) if text.starts_with("0x") => {
                    i64::from_str_radix(&text[2..], 16).ok()?
                }
                other => as_number(other).filter(|number| number.fract() == 0.0)? as i64,
            };
            T::try_from(whole).ok().filter(|whole| range.contains(whole))
        })
    }

    pub fn milliseconds(&mut self, key: &'static str, range: RangeInclusive<u64>) -> Option<Duration> {
        self.integer(key, range).map(Duration::from_millis)
    }

    /// Case does not matter, nor `-` for `_`.
    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let plain = |text: &str| text.to_lowercase().replace('_', "-");
        let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        self.typed(key, &format!("one of {}", listed(&names)), |value| {
            let given = plain(&as_text(value)?);
            choices.iter().find(|(name, _)| plain(name) == given).map(|(_, choice)| *choice)
        })
    }

    pub fn texts(&mut self, key: &'static str) -> Option<Vec<String>> {
        self.typed(key, "a list of texts in quotes, such as [\"a\", \"b\"]", |value| match value {
            TomlValue::List(values) => values.iter().map(as_text).collect(),
            TomlValue::Loose(text) => Some(
                text.split(['[', ']', ',', '"', ' '])
                    .filter(|each| !each.is_empty())
                    .map(str::to_owned)
                    .collect(),
            ),
            _ => None,
        })
    }

    /// A text alone stands for a list of one.
    pub fn lists_of_texts(&mut self, key: &'static str) -> Option<Vec<Vec<String>>> {
        let inner = |value: &TomlValue| match value {
            TomlValue::List(values) => values.iter().map(as_text).collect(),
            other => Some(vec![as_text(other)?]),
        };
        self.typed(key, "a list of lists of texts, such as [[\"a\"], [\"b\", \"c\"]]", |value| match value {
            TomlValue::List(values) => values.iter().map(inner).collect(),
            TomlValue::Loose(text) => serde_json::from_str(text).ok(),
            _ => None,
        })
    }

    /// The tables of a list, of which there may be `most`. Mistakes count them from 1.
    pub fn list_of_tables(&mut self, key: &'static str, example: &str, most: usize) -> Vec<Self> {
        let items =
            |value: &TomlValue| if let TomlValue::Table(items) = value { Some(items.clone()) } else { None };
        let expected = format!("a list of up to {most} tables, such as [{example}]");
        let tables: Option<Vec<_>> = self.typed(key, &expected, |value| match value {
            TomlValue::List(values) if values.len() <= most => values.iter().map(items).collect(),
            _ => None,
        });
        let child = |(count, items): (usize, Vec<KeyValue>)| {
            let origin = items.first().or(self.item(key))?.origin.clone();
            self.child(&KeyValue { key: format!("{key}[{count}]"), origin, value: TomlValue::Table(items) })
        };
        (1..).zip(tables.unwrap_or_default()).filter_map(child).collect()
    }

    pub fn table(&mut self, key: &'static str) -> Option<Self> {
        self.known.push(key);
        self.child(self.item(key)?)
    }

    /// The tables `[key.name]`, of which there may be `most`.
    pub fn named_tables(&mut self, key: &'static str, most: usize) -> Vec<Self> {
        let Some(mut parent) = self.table(key) else { return Vec::new() };
        parent.allow_any_key();
        if parent.items.len() > most {
            parent.mistake("", format!("there may be at most {most} of these"));
            return Vec::new();
        }
        for KeyValue { key: name, .. } in &parent.items {
            // Node ids are joined with dots.
            let odd = name.contains(|each: char| each == '.' || each.is_control()) || name.trim() != name;
            if odd || !(1..=MAX_NAME_LENGTH).contains(&name.chars().count()) {
                parent.mistake(
                    name,
                    format!("a name has 1 to {MAX_NAME_LENGTH} characters, no dot, and no space at its ends"),
                );
            }
        }
        parent.items.iter().filter_map(|item| parent.child(item)).collect()
    }

    fn child(&self, item: &KeyValue) -> Option<Self> {
        let path = self.path_of(&item.key);
        let TomlValue::Table(items) = &item.value else {
            self.mistake(
                &item.key,
                format!("must be a table, begun with a line such as [{path}], not {}", shown(&item.value)),
            );
            return None;
        };
        Some(Self {
            name: item.key.clone(),
            path,
            origin: item.origin.clone(),
            items: items.clone(),
            known: Vec::new(),
            open: false,
            mistakes: self.mistakes.clone(),
        })
    }

    fn typed<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        convert: impl FnOnce(&TomlValue) -> Option<T>,
    ) -> Option<T> {
        if !self.known.contains(&key) {
            self.known.push(key);
        }
        let value = &self.item(key)?.value;
        let converted = convert(value);
        if converted.is_none() {
            self.mistake(key, format!("must be {expected}, not {}", shown(value)));
        }
        converted
    }

    fn item(&self, key: &str) -> Option<&KeyValue> {
        self.items.iter().find(|item| item.key == key)
    }

    fn path_of(&self, key: &str) -> String {
        [self.path.as_str(), key].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".")
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        const MAX_REPORTED: usize = 100;
        let unknown = self.items.iter().filter(|item| !self.open && !self.known.contains(&item.key.as_str()));
        for item in unknown.take(MAX_REPORTED) {
            let hint = nearest(&item.key, &self.known).map_or_else(
                || format!("known here: {}", listed(&self.known)),
                |near| format!("did you mean `{near}`?"),
            );
            self.mistake(&item.key, format!("unknown key; {hint}"));
        }
    }
}

fn as_text(value: &TomlValue) -> Option<String> {
    match value {
        TomlValue::Text(text) | TomlValue::Loose(text) => Some(text.trim().to_owned()),
        _ => None,
    }
}

fn as_number(value: &TomlValue) -> Option<f64> {
    match value {
        TomlValue::Integer(whole) => Some(*whole as f64),
        TomlValue::Float(number) => Some(*number),
        TomlValue::Loose(text) => text.trim().parse().ok(),
        _ => None,
    }
    .filter(|number| number.is_finite())
}

fn shown(value: &TomlValue) -> String {
    match value {
        TomlValue::Text(text) | TomlValue::Loose(text) => {
            format!("\"{}\"", text.chars().take(80).collect::<String>())
        }
        TomlValue::Integer(whole) => whole.to_string(),
        TomlValue::Float(number) => format!("{number:?}"),
        TomlValue::Boolean(value) => value.to_string(),
        TomlValue::List(_) => "this list".to_owned(),
        TomlValue::Table(_) => "a table".to_owned(),
        TomlValue::Other(what) => (*what).to_owned(),
    }
}
