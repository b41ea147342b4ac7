//! After random edits, each answer must equal the one worked out plainly from copies of the trees.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use backup::{DiffOptions, Patch, Snapshot};
use fastrand::Rng;

use super::{changes, searching};
use crate::support::skip::programs_or_skip;
use crate::support::{World, noise};

#[derive(Clone, Debug, PartialEq)]
enum Thing {
    File(Vec<u8>),
    Folder,
    Link(PathBuf),
}

/// Paths order by their names, as a walk does.
type Copy = BTreeMap<PathBuf, Thing>;

fn copy(world: &World) -> Copy {
    let read = |path: &Path| match fs::read_link(path) {
        Ok(target) => Thing::Link(target),
        Err(_) => fs::read(path).map_or(Thing::Folder, Thing::File),
    };
    let paths = walkdir::WalkDir::new(&world.source)
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    paths
        .map(|path| {
            (
                path.strip_prefix(world.scratch.path()).unwrap().into(),
                read(&path),
            )
        })
        .collect()
}

fn edit(world: &World, random: &mut Rng) {
    let names = (0..random.usize(1..=3)).map(|_| ["a", "a.b", "b", "c"][random.usize(..4)]);
    let path = world.source.join(names.collect::<PathBuf>());
    for above in path
        .ancestors()
        .skip(1)
        .collect::<Vec<_>>()
        .into_iter()
        .rev()
    {
        if above.starts_with(&world.source) && (above.is_symlink() || above.is_file()) {
            fs::remove_file(above).unwrap();
        }
    }
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
    match random.u8(..8) {
        0 => {}
        1 => fs::create_dir(path).unwrap(),
        2 => std::os::unix::fs::symlink(format!("nowhere{}", random.u8(..2)), path).unwrap(),
        // Few contents, of one size and with one start, so that they recur and are hard to tell
        // apart.
        _ => fs::write(
            path,
            [noise(0, 20_000), noise(random.u64(..4), 50)].concat(),
        )
        .unwrap(),
    }
    world.write(format!("many/{}", random.u32(..400)), [random.u8(..2)]);
}

fn plain_changes(old: &Copy, new: &Copy) -> Vec<String> {
    let line = |path: &PathBuf| {
        let sign = match (old.get(path), new.get(path)) {
            (None, _) => '+',
            (_, None) => '-',
            (Some(a), Some(b)) if a == b => return None,
            (Some(Thing::File(_)), Some(Thing::File(_)))
            | (Some(Thing::Link(_)), Some(Thing::Link(_))) => 'M',
            _ => 'T',
        };
        Some(format!("{sign} {}", path.display()))
    };
    old.keys()
        .chain(new.keys())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .filter_map(line)
        .collect()
}

fn check_stretches_and_versions(world: &World, snapshots: &[Snapshot], copies: &[Copy]) {
    let browser = world.repository.browse().unwrap();
    let number = |snapshot: &Snapshot| {
        snapshots
            .iter()
            .position(|one| one.id == snapshot.id)
            .unwrap()
    };
    let found = browser.find(snapshots, &searching("*")).unwrap().matches;
    let found: BTreeSet<_> = found
        .iter()
        .map(|one| {
            (
                String::from_utf8(one.path.clone()).unwrap(),
                number(one.first),
                number(one.last),
                one.snapshots,
            )
        })
        .collect();
    let mut expected = BTreeSet::new();
    for path in copies.iter().flat_map(Copy::keys).collect::<BTreeSet<_>>() {
        let held: Vec<_> = copies
            .iter()
            .map(|copy| copy.get(path))
            .enumerate()
            .collect();
        for run in held
            .chunk_by(|a, b| a.1 == b.1)
            .filter(|run| run[0].1.is_some())
        {
            expected.insert((
                path.display().to_string(),
                run[0].0,
                run[run.len() - 1].0,
                run.len(),
            ));
        }
        if held.iter().any(|(_, thing)| *thing == Some(&Thing::Folder)) {
            continue;
        }
        let mut versions: Vec<Vec<usize>> = Vec::new();
        for (at, thing) in held.iter().filter(|(_, thing)| thing.is_some()) {
            match versions
                .iter_mut()
                .find(|version| held[version[0]].1 == *thing)
            {
                Some(version) => version.push(*at),
                None => versions.push(vec![*at]),
            }
        }
        let history = browser
            .history(snapshots, path.as_os_str().as_encoded_bytes())
            .unwrap()
            .versions;
        let history: Vec<Vec<_>> = history
            .iter()
            .map(|one| one.snapshots.iter().map(|one| number(one)).collect())
            .collect();
        assert_eq!(history, versions, "{path:?}");
    }
    assert_eq!(found, expected);
}

fn check_usage(world: &World, [old, new]: [(&Snapshot, &Copy); 2]) {
    let report = world
        .repository
        .browse()
        .unwrap()
        .usage(new.0, b"", 2, Some(old.0))
        .unwrap();
    assert_eq!(
        report.parts.len(),
        new.1.keys().filter(|path| path.iter().count() <= 2).count()
    );
    for usage in report.parts.iter().chain([&report.total]) {
        let (mut bytes, mut changed) = (0, 0);
        for (path, thing) in new
            .1
            .iter()
            .filter(|(path, _)| path.starts_with(str::from_utf8(&usage.path).unwrap()))
        {
            let size = if let Thing::File(content) = thing {
                content.len() as u64
            } else {
                0
            };
            bytes += size;
            changed += if old.1.get(path) == Some(thing) {
                0
            } else {
                size
            };
        }
        assert_eq!(
            (usage.bytes, usage.changed_bytes),
            (bytes, changed),
            "{usage:?}"
        );
    }
}

#[test]
fn answers_agree_with_plain_copies() {
    for seed in 0..2 {
        let (world, mut random) = (World::new(), Rng::with_seed(seed));
        (0..300).for_each(|number| world.write(format!("many/{number}"), [0]));
        let (mut snapshots, mut copies) = (Vec::<Snapshot>::new(), Vec::new());
        for round in 0..14 {
            (0..6).for_each(|_| edit(&world, &mut random));
            let chunker = ["fastcdc:avg=2K", "fixed:size=3000", "bup:avg=4K"][random.usize(..3)]
                .parse()
                .unwrap();
            snapshots.push(
                world
                    .snapshot_with(|options| options.chunker = Some(chunker))
                    .unwrap()
                    .snapshot,
            );
            copies.push(copy(&world));
            let (browser, other) = (world.repository.browse().unwrap(), random.usize(..=round));
            let expected = plain_changes(&copies[other], &copies[round]);
            assert_eq!(
                changes(&browser, &snapshots[other], Some(&snapshots[round])),
                expected
            );
            assert_eq!(changes(&browser, &snapshots[other], None), expected);
            check_usage(
                &world,
                [other, round].map(|at| (&snapshots[at], &copies[at])),
            );
        }
        check_stretches_and_versions(&world, &snapshots, &copies);
    }
}

#[test]
fn git_applies_every_patch_at_the_lines_that_it_names() {
    if !programs_or_skip(&["git"]) {
        return;
    }
    let (world, mut random) = (World::new(), Rng::with_seed(1));
    let mut text = || {
        let lines: String = (0..random.usize(..60))
            .map(|at| format!("{}\n", if random.u8(..9) == 0 { 0 } else { at % 7 }))
            .collect();
        lines[..lines.len().saturating_sub(random.usize(..2))].to_owned()
    };
    let texts: Vec<_> = (0..150).map(|_| (text(), text())).collect();
    texts
        .iter()
        .enumerate()
        .for_each(|(name, (old, _))| world.write(name.to_string(), old));
    let snapshot = world.snapshot().snapshot;
    let (target, _) = world.restore(&snapshot);
    texts
        .iter()
        .enumerate()
        .for_each(|(name, (_, new))| world.write(name.to_string(), new));
    let (mut options, mut patch) = (DiffOptions::default(), Vec::new());
    options.patches = true;
    let mut collect = |difference: backup::Difference| {
        if let Some(Patch::Text(hunks)) = difference.patch {
            write!(
                patch,
                "--- a/{0}\n+++ b/{0}\n",
                str::from_utf8(difference.path).unwrap()
            )
            .unwrap();
            patch.extend(hunks);
        }
        Ok(())
    };
    world
        .repository
        .browse()
        .unwrap()
        .diff_with_disk(&snapshot, &options, &mut collect)
        .unwrap();
    fs::write(world.scratch.path().join("patch"), patch).unwrap();
    let mut git = Command::new("git");
    git.args(["apply", "--verbose", "../patch"])
        .env("LC_ALL", "C")
        .current_dir(&target)
        .stdin(Stdio::null());
    let output = git.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !said.contains("offset"),
        "{said}"
    );
    for (name, (_, new)) in texts.iter().enumerate() {
        assert_eq!(
            &fs::read_to_string(target.path().join(format!("data/{name}"))).unwrap(),
            new
        );
    }
}
