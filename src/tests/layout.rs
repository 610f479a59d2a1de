//! The rules of docs/architecture.md, held against the source.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{TokenStream, TokenTree};

use crate::drives::KINDS;

/// From the bottom up.
const FLOORS: [&str; 20] = [
    "support",
    "document",
    "axis",
    "bus",
    "sim",
    "drive_kit",
    "drives",
    "config",
    "plant",
    "capture",
    "replay",
    "commission",
    "verify",
    "references",
    "presets",
    "reload",
    "map",
    "north",
    "daemon",
    "cli",
];

/// From the crate's root, such as `["bus", "Link"]`.
type Module = Vec<String>;

struct Source {
    /// Below `src/`.
    path: String,
    text: String,
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn is_test(path: &str) -> bool {
    path == "fuzz.rs" || path.split('/').any(|part| ["tests", "tests.rs", "trials"].contains(&part))
}

fn sources() -> Vec<Source> {
    let (mut folders, mut found) = (vec![root()], Vec::new());
    while let Some(folder) = folders.pop() {
        for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let path = file.strip_prefix(root()).unwrap().display().to_string();
            if file.is_dir() {
                folders.push(file);
            } else if !is_test(&path) {
                found.push(Source { path, text: fs::read_to_string(file).unwrap() });
            }
        }
    }
    found
}

impl Source {
    fn module(&self) -> Module {
        let parts = self.path.trim_end_matches(".rs").split('/');
        parts.filter(|part| !["mod", "lib", "main"].contains(part)).map(str::to_owned).collect()
    }

    /// Every path that begins with `crate` or `super`, in a `use` or anywhere else.
    fn imports(&self) -> Vec<Module> {
        let mut found = Vec::new();
        if self.path.ends_with(".rs") {
            find_paths(self.text.parse().unwrap(), &self.module(), &mut found);
        }
        found
    }
}

fn find_paths(stream: TokenStream, module: &Module, found: &mut Vec<Module>) {
    let tokens: Vec<_> = stream.into_iter().collect();
    for (at, token) in tokens.iter().enumerate() {
        let before = |back| at.checked_sub(back).map(|at: usize| tokens[at].to_string()).unwrap_or_default();
        match token {
            TokenTree::Group(group) if before(2) == "mod" => {
                find_paths(group.stream(), &[module.clone(), vec![before(1)]].concat(), found);
            }
            TokenTree::Group(group) => find_paths(group.stream(), module, found),
            // The last of its group is that of `pub(crate)`.
            TokenTree::Ident(_) if at + 1 == tokens.len() => {}
            TokenTree::Ident(word) if word == "crate" || (word == "super" && before(3) != "super") => {
                follow(&tokens[at..], module.clone(), found);
            }
            _ => {}
        }
    }
}

fn follow(tokens: &[TokenTree], mut path: Module, found: &mut Vec<Module>) {
    match tokens.first() {
        Some(TokenTree::Group(group)) => {
            let inside: Vec<_> = group.stream().into_iter().collect();
            let branches = inside.split(|token| token.to_string() == ",").filter(|branch| !branch.is_empty());
            return branches.for_each(|branch| follow(branch, path.clone(), found));
        }
        Some(word) => match word.to_string().as_str() {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.to_owned()),
        },
        None => {}
    }
    let goes_on = tokens.len() > 3 && tokens[1..3].iter().all(|token| token.to_string() == ":");
    if goes_on { follow(&tokens[3..], path, found) } else { found.push(path) }
}

fn is_within(path: &Module, module: &str) -> bool {
    format!("{}::", path.join("::")).starts_with(&format!("{module}::"))
}

fn drive_folders() -> Vec<String> {
    let entries = fs::read_dir(root().join("drives")).unwrap().map(Result::unwrap);
    entries
        .filter(|entry| entry.path().is_dir())
        .map(|entry| entry.file_name().display().to_string())
        .collect()
}

#[test]
fn imports_are_found_in_every_form() {
    let text = "use crate::{a::{B, c::D}, e}; use super::super::F; pub(crate) fn g() { m!(crate::h::i()) }
                mod inner { use super::J; }";
    let imports = Source { path: "x/y/z.rs".into(), text: text.into() }.imports();
    let imports: Vec<_> = imports.iter().map(|path| path.join("::")).collect();
    assert_eq!(imports, ["a::B", "a::c::D", "e", "x::F", "h::i", "x::y::z::J"]);
}

#[test]
fn a_floor_uses_only_those_below_it() {
    let floor = |path: &Module| FLOORS.iter().position(|floor| is_within(path, floor));
    for source in sources().iter().filter(|source| !source.module().is_empty()) {
        let own = floor(&source.module()).unwrap_or_else(|| panic!("{} is on no floor", source.path));
        for import in source.imports() {
            assert!(floor(&import).is_some_and(|used| used <= own), "{} uses {import:?}", source.path);
        }
    }
}

#[test]
fn the_diagram_shows_the_floors() {
    let page = fs::read_to_string(root().join("../docs/architecture.md")).unwrap();
    let diagram = page.split("```").nth(1).unwrap().lines();
    let shown: Vec<_> = diagram.rev().filter_map(|line| line.split(' ').next()?.strip_suffix('/')).collect();
    assert_eq!(shown, FLOORS);
}

#[test]
fn no_folders_use_each_other_in_a_circle() {
    let mut uses = BTreeMap::<Module, BTreeSet<Module>>::new();
    let is_folder = |module: &[String]| root().join(module.join("/")).is_dir();
    for source in sources() {
        let own = source.module();
        for import in source.imports() {
            let Some(fork) = own.iter().zip(&import).position(|(one, other)| one != other) else { continue };
            if is_folder(&own[..=fork]) && is_folder(&import[..=fork]) {
                uses.entry(own[..=fork].to_vec()).or_default().insert(import[..=fork].to_vec());
            }
        }
    }
    assert!(uses.len() > FLOORS.len() / 2);
    // Takes away each folder that uses none of those left.
    while let Some(lowest) =
        uses.keys().find(|folder| !uses[*folder].iter().any(|used| uses.contains_key(used)))
    {
        uses.remove(&lowest.clone());
    }
    assert!(uses.is_empty(), "{uses:#?}");
}

#[test]
fn only_its_folder_and_the_list_name_a_drive() {
    let names = KINDS.iter().flat_map(|kind| [kind.name, kind.model]).map(str::to_lowercase);
    let names: Vec<_> = names.chain(drive_folders()).collect();
    for source in sources().iter().filter(|source| !source.path.starts_with("drives/")) {
        let text = source.text.to_lowercase();
        for name in &names {
            assert!(!text.contains(name), "{} names {name}", source.path);
        }
    }
}

#[test]
fn a_drive_uses_no_other_drive_and_not_the_list() {
    for source in sources() {
        let [floor, folder, ..] = &source.module()[..] else { continue };
        for import in
            source.imports().iter().filter(|import| floor == "drives" && is_within(import, "drives"))
        {
            assert!(is_within(import, &format!("drives::{folder}")), "{} uses {import:?}", source.path);
        }
    }
}

#[test]
fn no_simulator_uses_its_drives_codec() {
    let simulators: Vec<_> =
        sources().into_iter().filter(|source| source.module().contains(&"sim".into())).collect();
    for folder in drive_folders() {
        assert!(simulators.iter().any(|source| is_within(&source.module(), &format!("drives::{folder}"))));
    }
    for source in simulators {
        for import in source.imports() {
            let is_codec =
                ["drives", "drive_kit", "bus::slcan"].iter().any(|module| is_within(&import, module));
            assert!(!is_codec || import.contains(&"sim".into()), "{} uses {import:?}", source.path);
        }
    }
}
