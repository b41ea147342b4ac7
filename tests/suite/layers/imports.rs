//! Reads from the source which file uses which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path from the root of the library, such as `["repo", "files"]`. The program's begin with
/// `cli`.
pub type ModulePath = Vec<String>;

#[derive(Default)]
struct Module {
    /// Every path that its code names, but for its tests and its re-exports.
    uses: Vec<ModulePath>,
    /// Where each name that it re-exports comes from.
    exports: BTreeMap<String, ModulePath>,
    /// Every name that begins a path, in its tests too.
    roots: BTreeSet<String>,
    /// Its string literals, but for its tests and its doc comments.
    strings: Vec<String>,
}

pub struct Source(BTreeMap<ModulePath, Module>);

impl Source {
    pub fn of_project() -> Self {
        let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let files = walkdir::WalkDir::new(&top)
            .into_iter()
            .map(|entry| entry.unwrap().into_path());
        let read = |file: std::path::PathBuf| {
            let name = file
                .strip_prefix(&top)
                .unwrap()
                .to_str()
                .unwrap()
                .to_owned();
            (name, std::fs::read_to_string(file).unwrap())
        };
        Self::new(
            files
                .filter(|file| file.extension().is_some_and(|end| end == "rs"))
                .map(read),
        )
    }

    /// From each file's name below `src`, and its text.
    pub fn new(files: impl Iterator<Item = (String, String)>) -> Self {
        let files: BTreeMap<_, _> = files.map(|(name, text)| (module_of(&name), text)).collect();
        let read = |(path, text): (&ModulePath, &String)| {
            let is_child =
                |name: &str| files.contains_key(&[&path[..], &[name.to_owned()]].concat());
            let mut reader = Reader {
                path,
                is_child: &is_child,
                module: Module::default(),
            };
            let is_test = path.last().is_some_and(|name| name == "tests");
            reader.read(
                text.parse().unwrap(),
                if is_test { Code::Test } else { Code::Product },
            );
            (path.clone(), reader.module)
        };
        Self(files.iter().map(read).collect())
    }

    /// For each file, the others that define something that it uses.
    pub fn imports(&self) -> BTreeMap<&ModulePath, BTreeSet<&ModulePath>> {
        let of_file = |(path, module): (_, &Module)| {
            let defining = module.uses.iter().map(|used| self.defining_file(used));
            (path, defining.filter(|file| *file != path).collect())
        };
        self.0.iter().map(of_file).collect()
    }

    fn defining_file(&self, used: &[String]) -> &ModulePath {
        let mut beginnings = (0..=used.len()).rev().map(|length| &used[..length]);
        let (file, module) = beginnings
            .find_map(|path| self.0.get_key_value(path))
            .unwrap();
        match used
            .get(file.len())
            .and_then(|name| module.exports.get(name))
        {
            Some(origin) => self.defining_file(origin),
            None => file,
        }
    }

    /// The files with a path that begins with this name.
    pub fn users_of(&self, root: &str) -> impl Iterator<Item = &ModulePath> {
        self.0
            .iter()
            .filter(move |(_, module)| module.roots.contains(root))
            .map(|(path, _)| path)
    }

    pub fn strings(&self) -> impl Iterator<Item = (&ModulePath, &String)> {
        self.0
            .iter()
            .flat_map(|(path, module)| module.strings.iter().map(move |text| (path, text)))
    }
}

fn module_of(file: &str) -> ModulePath {
    let parts = file.trim_end_matches(".rs").split('/');
    parts
        .filter(|part| !["mod", "lib", "main"].contains(part))
        .map(str::to_owned)
        .collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Code {
    Product,
    Test,
}

struct Reader<'a> {
    path: &'a ModulePath,
    is_child: &'a dyn Fn(&str) -> bool,
    module: Module,
}

impl Reader<'_> {
    fn read(&mut self, stream: TokenStream, code: Code) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let mut at = 0;
        while let Some(token) = tokens.get(at) {
            let follows =
                |back: usize, word: &str| at >= back && tokens[at - back].to_string() == word;
            at += match token {
                TokenTree::Ident(root) if is_separator(&tokens[at + 1..]) => {
                    let (paths, length) = expand(&tokens[at..]);
                    self.module.roots.insert(root.to_string());
                    let is_export = follows(1, "use") && (follows(2, "pub") || follows(3, "pub"));
                    for path in paths.iter().filter(|_| code == Code::Product) {
                        let Some(origin) = self.absolute(path) else {
                            continue;
                        };
                        if is_export {
                            self.module
                                .exports
                                .insert(origin.last().unwrap().clone(), origin);
                        } else {
                            self.module.uses.push(origin);
                        }
                    }
                    length
                }
                // `pub(in a::b)` says who may use something, and uses nothing.
                TokenTree::Group(_) if follows(1, "pub") => 1,
                // Attributes hold the doc comments.
                TokenTree::Group(_) if follows(1, "#") || (follows(1, "!") && follows(2, "#")) => 1,
                TokenTree::Group(group) => {
                    let is_test = follows(1, "tests") && follows(2, "mod");
                    self.read(group.stream(), if is_test { Code::Test } else { code });
                    1
                }
                TokenTree::Literal(literal) if code == Code::Product => {
                    self.module.strings.push(literal.to_string());
                    1
                }
                _ => 1,
            };
        }
    }

    /// Nothing, unless the path leads into this crate.
    fn absolute(&self, path: &[String]) -> Option<ModulePath> {
        let ups = path.iter().take_while(|name| *name == "super").count();
        let is_program = self.path.first().is_some_and(|top| top == "cli");
        let (start, rest) = match &path[0][..] {
            // The helper that skips tests is no file under `src`.
            "crate" if path.get(1).is_some_and(|name| name == "skip") => return None,
            "crate" => (&self.path[..usize::from(is_program)], &path[1..]),
            "self" => (&self.path[..], &path[1..]),
            "super" => (&self.path[..self.path.len() - ups], &path[ups..]),
            name if (self.is_child)(name) => (&self.path[..], path),
            _ => return None,
        };
        let mut absolute = [start, rest].concat();
        absolute.retain(|name| name != "self");
        Some(absolute)
    }
}

fn is_separator(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [TokenTree::Punct(one), TokenTree::Punct(two), ..] if one.as_char() == ':' && two.as_char() == ':')
}

/// The paths that `a::b::{c, d::e}` stands for, and how many tokens it takes.
fn expand(tokens: &[TokenTree]) -> (Vec<Vec<String>>, usize) {
    match tokens.first() {
        Some(TokenTree::Ident(name)) if is_separator(&tokens[1..]) => {
            let (rests, length) = expand(&tokens[3..]);
            (
                rests
                    .into_iter()
                    .map(|rest| [vec![name.to_string()], rest].concat())
                    .collect(),
                3 + length,
            )
        }
        Some(TokenTree::Ident(name)) => (vec![vec![name.to_string()]], 1),
        Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
            let inner: Vec<_> = group.stream().into_iter().collect();
            let parts = inner
                .split(|token| token.to_string() == ",")
                .filter(|part| !part.is_empty());
            (parts.flat_map(|part| expand(part).0).collect(), 1)
        }
        _ => (vec![Vec::new()], 0),
    }
}
