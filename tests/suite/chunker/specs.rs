//! Reading, showing and refusing specs.

use backup::{Chunker, ErrorKind};
use fastrand::Rng;

use super::input::{lengths, random};

pub const NAMES: &[&str] = &[
    "fastcdc",
    "fastcdc-2016",
    "mincdc",
    "bup",
    "rrs1",
    "borg",
    "buzhash",
    "restic",
    "rabin",
    "rdc",
    "gear",
    "rsyncable",
    "hashsplit",
    "fixed",
];
const HASHES: &[&str] = &[
    "rrs1",
    "rollsum",
    "buzhash",
    "rabin",
    "rabinkarp",
    "gear",
    "h3",
    "sum",
];

fn parse(spec: &str) -> Chunker {
    spec.parse()
        .unwrap_or_else(|error| panic!("{spec}: {error}"))
}

/// Every chunker and every hash, ready for one more key.
fn prefixes() -> impl Iterator<Item = String> {
    let hashes = HASHES.iter().map(|hash| format!("hashsplit:hash={hash},"));
    NAMES.iter().map(|name| format!("{name}:")).chain(hashes)
}

#[test]
fn keys_left_out_take_their_defaults() {
    assert_eq!(Chunker::default(), parse("fastcdc"));
    for (spec, canonical) in [
        ("fastcdc", "fastcdc:min=32K,avg=64K,max=256K,level=2,seed=0"),
        (
            "fastcdc-2016:avg=0x2000,max=1MiB",
            "fastcdc-2016:min=2K,avg=8K,max=1M,level=1,seed=0",
        ),
        ("mincdc", "mincdc:min=32K,max=96K,seed=0"),
        ("rrs1", "bup:bits=13"),
        (
            "buzhash:seed=0xffffffff",
            "borg:seed=-1,min_exp=19,max_exp=23,mask_bits=21,window=4095",
        ),
        (
            "rabin",
            "restic:polynomial=0x3da3358b4dc173,min=512K,max=8M,bits=20",
        ),
        ("rdc", "rdc:window=48,horizon=1024"),
        ("gear", "gear:mask=0xffff00000000,min=16K,max=16M"),
        (
            "rsyncable: min = 1",
            "rsyncable:window=4096,modulus=4096,min=1,max=16M",
        ),
        (
            "hashsplit:mask=0x1fff",
            "hashsplit:hash=rrs1,window=64,mask=0x1fff,value=0x0,min=64,max=16M",
        ),
        ("fixed:size=4k", "fixed:size=4K"),
    ] {
        assert_eq!(parse(spec).to_string(), canonical);
    }
}

#[test]
fn errors_name_the_rule_or_the_likely_word() {
    for (spec, expected) in [
        ("", "unknown chunker"),
        ("fastcd", "did you mean fastcdc?"),
        ("Restic", "did you mean restic?"),
        ("fastcdc,avg=8K", "NAME:key=value"),
        ("fastcdc:agv=8K", "did you mean avg?"),
        ("fastcdc:min_size=8K", "did you mean min?"),
        ("restic:poly=0x11b", "did you mean polynomial?"),
        ("bup:window=64", "choose from bits, avg"),
        ("hashsplit:hash=rabinkrap", "did you mean rabinkarp?"),
        ("hashsplit:hash=sum,seed=1", "seed belongs to hash=buzhash"),
        ("fastcdc:8K", "key=value"),
        ("fastcdc:avg=8K,avg=8K", "avg is given twice"),
        ("fastcdc:avg=1.5K", "avg must be a whole number"),
        ("fastcdc:level=4", "level must be from 0 to 3"),
        ("fastcdc:min=32", "min must be from 64 to 1M"),
        ("fastcdc:min=8K,avg=4K", "min (8K) must not exceed avg (4K)"),
        ("fastcdc:min=65,avg=256", "min must be even"),
        ("mincdc:min=1K,max=17K", "16 times min"),
        ("bup:bits=22", "bits must be from 13 to 21"),
        ("bup:bits=13,avg=8K", "avg picks bits"),
        (
            "borg:mask_bits=18",
            "min_exp (19) must not exceed mask_bits (18)",
        ),
        (
            "borg:min_exp=10,mask_bits=11,max_exp=12",
            "2^min_exp + window + 1 (5K) must not exceed",
        ),
        ("restic:min=63", "the window (64) must not exceed min (63)"),
        (
            "restic:polynomial=0x7da3358b4dc173",
            "degree 8 to 53, not 54",
        ),
        ("rdc:window=97", "window must be from 2 to 96"),
        ("gear:min=9,max=8", "min (9) must not exceed max (8)"),
        (
            "hashsplit:window=65,min=64",
            "window (65) must not exceed min (64)",
        ),
        ("fixed:size=0", "size must be from 1 to 1G"),
        (
            "fixed:size=99999999999999999999999999999999999999999G",
            "size must be from 1 to 1G",
        ),
        ("fixed:\x1b[2J=1", "\\u{1b}[2J"),
        (&"x".repeat(2000), "at most 1024 bytes"),
    ] {
        let error = spec.parse::<Chunker>().unwrap_err();
        let text = format!("{error}; {}", error.hint().unwrap_or_default());
        assert!(
            error.kind() == ErrorKind::Invalid && text.contains(expected),
            "{spec}: {text}"
        );
    }
}

#[test]
fn a_repository_takes_every_default_but_no_extremes() {
    for prefix in prefixes() {
        for spec in [
            &prefix[..prefix.len() - 1],
            &format!("{prefix}avg=1K"),
            &format!("{prefix}avg=8M"),
        ] {
            parse(spec).check_for_repository().unwrap();
        }
    }
    for (spec, expected) in [
        ("fixed:size=17M", "at most 16M"),
        ("fixed:size=100", "average 100 bytes"),
        ("restic:min=64,max=1M,bits=6", "average 127 bytes"),
        ("hashsplit:mask=0xffffffff00000000", "average 64 bytes"),
        ("rsyncable:min=1", "min is at least 64"),
        ("gear:min=1", "min is at least 64"),
    ] {
        let error = parse(spec).check_for_repository().unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn avg_alone_gives_that_mean_on_random_data() {
    let data = random(8, 16 << 20);
    for prefix in prefixes() {
        let is_bup = prefix == "bup:" || prefix == "rrs1:";
        for target in if is_bup {
            [8192, 16384, 32768]
        } else {
            [1024, 6000, 32768]
        } {
            let chunker = parse(&format!("{prefix}avg={target}"));
            let sample = &data[..data.len().min(1000 * target)];
            let ratio =
                sample.len() as f64 / lengths(&chunker, sample).len() as f64 / target as f64;
            assert!(
                (0.9..1.1).contains(&ratio),
                "{chunker} gives {ratio} times {target}"
            );
        }
    }
}

#[test]
fn any_avg_gives_a_valid_chunker() {
    let sizes = (0..=30).flat_map(|bits| [(1 << bits) - (1 << bits) / 3, 1 << bits]);
    for (prefix, size) in sizes.flat_map(|size| prefixes().map(move |prefix| (prefix, size))) {
        let chunker = parse(&format!("{prefix}avg={size}"));
        assert_eq!(parse(&chunker.to_string()), chunker);
    }
}

fn mutate(spec: &str, random: &mut Rng) -> String {
    const VALUES: &[&str] = &[
        "0",
        "1",
        "2",
        "3",
        "6",
        "23",
        "63",
        "64",
        "65",
        "256",
        "1K",
        "4097",
        "1M",
        "16M",
        "1G",
        "-1",
        "0x",
        "0x100",
        "0xffffffff",
        "0xffffffffffffffff",
        "0x10000000000000000",
        "",
        "sum",
        "é",
    ];
    let (name, pairs) = spec.split_once(':').unwrap_or((spec, ""));
    let mut pairs: Vec<_> = pairs.split(',').map(str::to_owned).collect();
    let (index, value) = (random.usize(..pairs.len()), random.choice(VALUES).unwrap());
    match random.u8(..8) {
        0 | 1 => drop(pairs.remove(index)),
        2 => {
            pairs = vec![
                pairs[0].clone(),
                pairs[index].clone(),
                format!("avg={value}"),
            ]
            .split_off(random.usize(..2))
        }
        3 => {
            let mut letters: Vec<_> = spec.chars().collect();
            let at = random.usize(..letters.len());
            letters[at] = random
                .choice(":,=-xK09 \0é".chars().collect::<Vec<_>>())
                .unwrap();
            return letters.into_iter().collect();
        }
        _ => pairs[index] = format!("{}={value}", pairs[index].split('=').next().unwrap()),
    }
    format!("{name}:{}", pairs.join(","))
}

#[test]
fn mutated_specs_are_refused_or_work() {
    let data = [random(9, 3000), vec![0; 2000]].concat();
    let seeds: Vec<_> = prefixes()
        .map(|prefix| parse(&format!("{prefix}avg=1K")).to_string())
        .collect();
    let mut random = Rng::with_seed(10);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..10_000 {
        let seed = random.choice(&seeds).unwrap().clone();
        let spec = (0..random.u8(1..4)).fold(seed, |spec, _| mutate(&spec, &mut random));
        match spec.parse::<Chunker>() {
            Ok(chunker) => {
                assert_eq!(parse(&chunker.to_string()), chunker, "{spec}");
                assert!(
                    chunker.check_for_repository().is_err() || chunker.max_size() <= 16 << 20,
                    "{spec}"
                );
                assert_eq!(lengths(&chunker, &data).iter().sum::<usize>(), data.len());
                accepted += 1;
            }
            Err(error) => {
                assert!(
                    error.hint().is_some() && !error.to_string().contains(char::is_control),
                    "{spec}"
                );
                refused += 1;
            }
        }
    }
    assert!(
        accepted > 1500 && refused > 1500,
        "{accepted} accepted, {refused} refused"
    );
}
