//! Sources and patterns that are likely to be mistakes, and those that are not.

use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use backup::SnapshotOptions;

use super::rig::patterns;
use crate::support::World;

fn world() -> World {
    let world = World::new();
    "a.log build/keep build/other dev/thesis src/build/keep z"
        .split(' ')
        .for_each(|path| world.write(path, "x"));
    world
}

fn warnings(world: &World, adjust: impl FnOnce(&mut SnapshotOptions)) -> Vec<String> {
    world.snapshot_with(adjust).unwrap();
    std::mem::take(&mut world.listener.warnings.lock().unwrap())
}

#[test]
fn a_source_that_is_stored_although_it_is_excluded_gets_a_warning() {
    let world = world();
    world.write("large", "xxx");
    let said = warnings(&world, |options| {
        options.paths = ["a.log", "build", "large", "z"]
            .map(|name| world.source.join(name))
            .into();
        (options.exclusions.patterns, options.exclusions.larger_than) =
            (patterns("*.log build/ z/"), Some(2));
    });
    assert_eq!(said.len(), 3, "{said:?}");
    for (warning, cause) in said.iter().zip(["'*.log'", "'build/'", "size"]) {
        assert!(
            warning.contains("is stored although") && warning.contains(cause),
            "{warning}"
        );
    }
}

#[test]
fn a_source_of_which_no_content_is_stored_gets_a_warning() {
    let world = world();
    symlink("data/z", world.beside("link")).unwrap();
    symlink("away/home", world.beside("dangling")).unwrap();
    UnixListener::bind(world.beside("socket")).unwrap();
    for (name, what) in [
        ("link", "symlink to a file"),
        ("dangling", "leads nowhere"),
        ("socket", "a socket"),
    ] {
        let said = warnings(&world, |options| options.paths = vec![world.beside(name)]);
        assert!(
            matches!(&said[..], [only] if only.contains(what)),
            "{said:?}"
        );
    }
}

#[test]
fn a_pattern_for_a_whole_system_that_hits_inside_a_source_gets_a_warning() {
    let world = world();
    for (given, count) in [
        ("/dev", 1),
        ("/dev/*", 1),
        ("./dev", 0),
        ("dev", 0),
        ("/build", 0),
        ("/proc", 0),
    ] {
        let said = warnings(&world, |options| {
            options.exclusions.patterns = patterns(given)
        });
        assert!(
            said.len() == count
                && said
                    .iter()
                    .all(|it| it.contains(given) && it.contains("data/dev")),
            "{said:?}"
        );
    }
    let as_root = |options: &mut SnapshotOptions| {
        (options.exclusions.patterns, options.as_path) = (patterns("/dev"), Some("/".into()));
    };
    assert_eq!(warnings(&world, as_root), [""; 0]);
}

#[test]
fn an_exception_that_can_never_apply_gets_a_warning() {
    let world = world();
    let top = world.source.display();
    for (given, reason) in [
        ("build !build/keep", Some("above it")),
        ("/build/ !data/build/*.c", Some("above it")),
        ("build !**/build/keep", Some("above it")),
        (&format!("{top}/src !src/build/keep"), Some("above it")),
        (&format!("/src !{top}/src/build/keep"), Some("above it")),
        ("x !a.log *.log", Some("overrules")),
        ("!keep", Some("none before it")),
        ("build/* !build/keep", None),
        ("build !keep", None),
        ("*.log !a.log", None),
        ("x !keep /build/keep keep/", None),
        ("* !*/ !src/build/keep", None),
    ] {
        let said = warnings(&world, |options| {
            options.exclusions.patterns = patterns(given)
        });
        let is_expected =
            |warning: &String| warning.contains("never apply") && warning.contains(reason.unwrap());
        assert!(
            said.len() == reason.iter().len() && said.iter().all(is_expected),
            "{given}: {said:?}"
        );
    }
    world.write(".backupignore", "build/\n!build/keep\n*.log\n");
    let said = warnings(&world, |options| {
        options.exclusions.patterns = patterns("!a.log")
    });
    assert!(
        matches!(&said[..], [only] if only.contains(".backupignore") && only.contains("!build/keep")),
        "{said:?}"
    );
}
