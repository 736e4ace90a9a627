//! The layers, read from the source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

type Module = Vec<String>;

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The paths that start with `crate` or `super`, with their braces expanded.
fn paths(text: &str, own: &Module) -> Vec<Module> {
    let code = String::from_iter(
        text.lines()
            .take_while(|line| !line.contains("mod tests"))
            .filter(|line| !line.trim().starts_with("//")),
    );
    let (mut found, mut open, mut path, mut word) =
        (Vec::new(), Vec::<Module>::new(), Module::new(), String::new());
    for letter in code.chars() {
        if letter.is_alphanumeric() || letter == '_' {
            word.push(letter);
            continue;
        }
        match std::mem::take(&mut word).as_str() {
            "crate" if letter == ':' => path = vec!["crate".into()],
            "super" if letter == ':' && path.is_empty() => path = own[..own.len() - 1].to_vec(),
            "super" => _ = path.pop(),
            name if !name.is_empty() && !path.is_empty() => path.push(name.into()),
            _ => {}
        }
        match letter {
            ':' => {}
            '{' if !path.is_empty() => open.push(path.clone()),
            _ => {
                found.push(path);
                open.truncate(open.len() - usize::from(letter == '}' && !open.is_empty()));
                path = open.last().cloned().unwrap_or_default();
            }
        }
    }
    found
}

#[test]
fn no_module_imports_one_that_imports_it() {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    if !crate::support::available("sources", crates.exists()) {
        return;
    }
    for (root, part) in
        [("placemap/src", "sys/linux"), ("placemap/src", "structures"), ("placemap-win32/src", "")]
    {
        let root = crates.join(root);
        let module = |file: &PathBuf| {
            Module::from_iter(
                ["crate".into()].into_iter().chain(
                    file.strip_prefix(&root)
                        .unwrap()
                        .with_extension("")
                        .iter()
                        .map(|name| name.to_str().unwrap().into()),
                ),
            )
        };
        let all = BTreeMap::from_iter(
            files(&root.join(part)).into_iter().map(|file| (module(&file), file)),
        );
        let imports = |(own, file): (&Module, &PathBuf)| {
            let paths = paths(&std::fs::read_to_string(file).unwrap(), own);
            (
                own.clone(),
                BTreeSet::from_iter(all.keys().filter(|other| {
                    *other != own && paths.iter().any(|path| path.starts_with(other))
                })),
            )
        };
        let mut left = BTreeMap::from_iter(all.iter().map(imports));
        assert!(left.values().map(BTreeSet::len).sum::<usize>() > 10);
        while let Some(leaf) = left.iter().find(|(own, imports)| {
            imports.iter().all(|import| !left.contains_key(*import))
                || left.values().all(|others| !others.contains(own))
        }) {
            left.remove(&leaf.0.clone());
        }
        assert!(
            left.is_empty(),
            "these form a circle: {:?}",
            Vec::from_iter(left.keys().map(|module| module.join("::")))
        );
    }
}
