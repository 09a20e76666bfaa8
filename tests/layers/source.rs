//! Parses a crate into its modules, the names that each declares, and the paths that each mentions.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, Lit, Meta, Token, UseTree, Visibility};

/// The segments of a path. That of the crate's root module is empty.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Crate {
    pub modules: BTreeMap<Segments, Module>,
    /// The module of each macro that can be called by its bare name without an import.
    pub macros: BTreeMap<String, Segments>,
}

#[derive(Default)]
pub struct Module {
    pub names: Vec<Name>,
    pub mentions: Vec<Mention>,
}

/// An item or an import. A glob import has the name `*`.
pub struct Name {
    pub name: String,
    /// The path that an import leads to, as it is written.
    pub import: Option<Segments>,
    pub is_private: bool,
}

pub struct Mention {
    pub file: PathBuf,
    pub path: Segments,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A `use` for the module itself.
    Import,
    /// A `use` with `pub` in any form.
    Reexport,
    MacroCall,
    /// Any other path.
    Inline,
}

/// Reads the crate whose root is the file `root` below `top`.
pub fn read(top: &Path, root: &Path) -> Crate {
    let mut parsed = Crate::default();
    let directory = root.parent().unwrap().into();
    let place = Place { module: Vec::new(), file: root.into(), directory, macro_use: true };
    Reader { top, parsed: &mut parsed, place }.read_file();
    parsed
}

#[derive(Clone)]
struct Place {
    module: Segments,
    file: PathBuf,
    /// Where the files of the module's children are.
    directory: PathBuf,
    /// Whether the module's macros stay in scope for the rest of the crate.
    macro_use: bool,
}

/// Reads one module.
struct Reader<'a> {
    top: &'a Path,
    parsed: &'a mut Crate,
    place: Place,
}

impl Reader<'_> {
    fn read_file(&mut self) {
        let path = self.top.join(&self.place.file);
        let text = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
        let file = syn::parse_file(&text).unwrap_or_else(|error| panic!("{path:?}: {error}"));
        if !is_for_tests(&file.attrs) {
            self.read_items(&file.items);
        }
    }

    fn read_items(&mut self, items: &[Item]) {
        self.parsed.modules.entry(self.place.module.clone()).or_default();
        for item in items {
            let (attrs, declared) = outline(item);
            if let Some((ident, visibility)) = declared.filter(|_| !is_for_tests(attrs)) {
                let is_private = matches!(visibility, Visibility::Inherited);
                self.module().names.push(Name {
                    name: ident.to_string(),
                    import: None,
                    is_private,
                });
            }
            self.visit_item(item);
        }
    }

    fn module(&mut self) -> &mut Module {
        self.parsed.modules.entry(self.place.module.clone()).or_default()
    }

    fn mention(&mut self, path: Segments, kind: Kind) {
        let file = self.place.file.clone();
        self.module().mentions.push(Mention { file, path, kind });
    }

    fn read_use(&mut self, mut path: Segments, tree: &UseTree, kind: Kind) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.read_use(path, &step.tree, kind);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.read_use(path.clone(), it, kind));
            }
            UseTree::Name(leaf) => (Some(&leaf.ident), None),
            UseTree::Rename(leaf) => (Some(&leaf.ident), Some(leaf.rename.to_string())),
            UseTree::Glob(_) => (None, Some("*".into())),
        };
        path.extend(last.filter(|last| *last != "self").map(ToString::to_string));
        let name = name.or(path.last().cloned()).unwrap_or_default();
        let is_private = kind == Kind::Import;
        self.module().names.push(Name { name, import: Some(path.clone()), is_private });
        self.mention(path, kind);
    }

    /// Finds the paths in the arguments of a macro or an attribute, which need not be Rust's
    /// syntax. `prefix` is what stands before the braces of a grouped import.
    fn scan(&mut self, tokens: TokenStream, prefix: &[String]) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let is = |at: usize, mark| matches!(tokens.get(at), Some(TokenTree::Punct(it)) if it.as_char() == mark);
        let mut path = prefix.to_vec();
        for (at, token) in tokens.iter().enumerate() {
            match token {
                // A field, a method or a macro's parameter is no path.
                TokenTree::Ident(_) if at > 1 && is(at - 1, '.') && !is(at - 2, '.') => {}
                TokenTree::Ident(ident) if at > 0 && is(at - 1, '$') && ident != "crate" => {}
                TokenTree::Ident(ident) => {
                    path.push(ident.to_string());
                    if is(at + 1, ':') && is(at + 2, ':') {
                        continue;
                    }
                    let kind = if is(at + 1, '!') { Kind::MacroCall } else { Kind::Inline };
                    self.mention(path, kind);
                }
                TokenTree::Punct(_) if is(at, ':') => continue,
                TokenTree::Group(group) => self.scan(group.stream(), &path),
                // serde takes paths as strings.
                TokenTree::Literal(literal) if literal.to_string().starts_with("\"crate::") => {
                    let text = literal.to_string();
                    let path = text.trim_matches('"').split("::").map(String::from).collect();
                    self.mention(path, Kind::Inline);
                }
                // A glob or generic arguments end a path.
                _ if path.len() > prefix.len() => self.mention(path, Kind::Inline),
                _ => {}
            }
            path = prefix.to_vec();
        }
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        if !is_for_tests(outline(item).0) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, function: &syn::ImplItemFn) {
        if !is_for_tests(&function.attrs) {
            visit::visit_impl_item_fn(self, function);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let name = item.ident.to_string();
        let mut place = Place {
            module: [&self.place.module[..], std::slice::from_ref(&name)].concat(),
            file: self.place.file.clone(),
            directory: self.place.directory.join(&name),
            macro_use: self.place.macro_use && has(&item.attrs, "macro_use"),
        };
        if let Some((_, items)) = &item.content {
            return Reader { top: self.top, parsed: self.parsed, place }.read_items(items);
        }
        let paths: Vec<_> =
            item.attrs.iter().flat_map(|attr| path_attributes(&attr.meta)).collect();
        for path in &paths {
            let file = place.file.with_file_name(path);
            let place = Place { directory: file.parent().unwrap().into(), file, ..place.clone() };
            Reader { top: self.top, parsed: self.parsed, place }.read_file();
        }
        let usual = [place.directory.with_extension("rs"), place.directory.join("mod.rs")];
        match usual.into_iter().find(|file| self.top.join(file).exists()) {
            Some(file) if !has(&item.attrs, "path") => {
                place.file = file;
                Reader { top: self.top, parsed: self.parsed, place }.read_file();
            }
            _ => assert!(!paths.is_empty(), "{:?}: module {name} has no file", place.file),
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_private = matches!(item.vis, Visibility::Inherited);
        let kind = if is_private { Kind::Import } else { Kind::Reexport };
        if item.leading_colon.is_none() {
            self.read_use(Vec::new(), &item.tree, kind);
        }
    }

    fn visit_item_macro(&mut self, item: &syn::ItemMacro) {
        let is_global = self.place.macro_use || has(&item.attrs, "macro_export");
        if let Some(name) = item.ident.as_ref().filter(|_| is_global) {
            self.parsed.macros.insert(name.to_string(), self.place.module.clone());
        }
        visit::visit_item_macro(self, item);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.mention(segments(&call.path), Kind::MacroCall);
        self.scan(call.tokens.clone(), &[]);
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(list.tokens.clone(), &[]);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mention(segments(path), Kind::Inline);
        }
        visit::visit_path(self, path);
    }

    /// `pub(in path)` grants access to a module, and imports nothing from it.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

/// The attributes of an item, and the name that it declares, if it declares one.
fn outline(item: &Item) -> (&[Attribute], Option<(&syn::Ident, &Visibility)>) {
    match item {
        Item::Const(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Enum(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Fn(it) => (&it.attrs, Some((&it.sig.ident, &it.vis))),
        Item::Mod(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Static(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Struct(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Trait(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Type(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Union(it) => (&it.attrs, Some((&it.ident, &it.vis))),
        Item::Impl(it) => (&it.attrs, None),
        Item::Macro(it) => (&it.attrs, None),
        Item::Use(it) => (&it.attrs, None),
        _ => (&[], None),
    }
}

fn has(attrs: &[Attribute], name: &str) -> bool {
    attrs.iter().any(|attr| attr.path().is_ident(name))
}

/// The files that `path = ".."` gives a module. Under `cfg_attr` it may have one for each platform.
fn path_attributes(meta: &Meta) -> Vec<String> {
    match meta {
        Meta::NameValue(pair) if pair.path.is_ident("path") => match &pair.value {
            Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => vec![path.value()],
            _ => Vec::new(),
        },
        _ => arguments(meta, "cfg_attr").iter().flat_map(path_attributes).collect(),
    }
}

/// The arguments of `meta`, if it has the form `name(..)`.
fn arguments(meta: &Meta, name: &str) -> Punctuated<Meta, Token![,]> {
    let list = meta.require_list().ok().filter(|list| list.path.is_ident(name));
    list.and_then(|list| list.parse_args_with(Punctuated::parse_terminated).ok())
        .unwrap_or_default()
}

/// Whether the attributes include `cfg(test)` or `cfg(all(test, ...))`.
fn is_for_tests(attrs: &[Attribute]) -> bool {
    fn needs_test(condition: &Meta) -> bool {
        condition.path().is_ident("test") || arguments(condition, "all").iter().any(needs_test)
    }
    attrs.iter().flat_map(|attr| arguments(&attr.meta, "cfg")).any(|it| needs_test(&it))
}
