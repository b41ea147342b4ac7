//! Every parser of untrusted bytes behind one function, for the fuzzer and for a seeded test.
//!
//! Inputs are taken as the content of well-sealed records, since no mutation would get past a
//! checksum. A parser may refuse anything, but must not panic, and what it accepts must hold up.

use bytes::Bytes;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use crate::chunker::Chunker;
use crate::crypto::key_file::KeyFile;
use crate::crypto::keys::Purpose;
use crate::crypto::{ChunkId, Keys};
use crate::deflate::fuzzing as deflate_fuzzing;
use crate::format::block::{BlockBuilder, BlockCompressor, Scratch};
use crate::format::chain::{Chain, Link};
use crate::format::config::{Config, Encryption};
use crate::format::delta::{Copies, DeltaEncoder, Offer};
use crate::format::item::Form;
use crate::format::pack::{Kind, PackBuilder, Trailer};
use crate::format::recipe::Run;
use crate::format::wire::{Fields, Put};
use crate::format::{MAX_CHUNK, block, delta, parity};
use crate::repo::InitOptions;
use crate::storage::sftp_fuzzing;
use crate::sys::uncached::AlignedBytes;
use crate::tar::fuzzing as tar_fuzzing;
use crate::text;
use crate::tree::listing::Page;
use crate::tree::stream::{Role, Span, Stream};
use crate::tree::{Entry, EntryKind, Filter, Retention, Snapshot, SnapshotPath, records};

struct Parser {
    /// Says whether the input was accepted.
    parse: fn(&[u8]) -> bool,
    seeds: fn() -> Vec<Vec<u8>>,
}

const PARSERS: [Parser; 17] = [
    Parser {
        parse: pack,
        seeds: || vec![sample_pack().0],
    },
    Parser {
        parse: trailer,
        seeds: trailer_seeds,
    },
    Parser {
        parse: block,
        seeds: block_seeds,
    },
    Parser {
        parse: parity,
        seeds: || vec![parity::encode(&content(), 30).unwrap()],
    },
    Parser {
        parse: listing,
        seeds: listing_seeds,
    },
    Parser {
        parse: chunk_list,
        seeds: || vec![[&b"F"[..], &sample_stream().to_bytes()].concat()],
    },
    Parser {
        parse: delta,
        seeds: delta_seeds,
    },
    Parser {
        parse: snapshot,
        seeds: || vec![serde_json::to_vec(&sample_snapshot()).unwrap()],
    },
    Parser {
        parse: config,
        seeds: config_seeds,
    },
    Parser {
        parse: |input| KeyFile::decode(input).is_ok(),
        seeds: key_seeds,
    },
    Parser {
        parse: chunker,
        seeds: || texts(SPECS),
    },
    Parser {
        parse: selector,
        seeds: || texts("latest~2:a/b 1f0c:x\\x41 @2026-03-01T10:00:00+01:00:a @3d @yesterday"),
    },
    Parser {
        parse: typed,
        seeds: || texts("1.5GB 500m 1y6m 2weeks 5% \u{feff}a\r\nb"),
    },
    Parser {
        parse: tar_fuzzing::parse,
        seeds: tar_fuzzing::seeds,
    },
    Parser {
        parse: sftp_fuzzing::parse,
        seeds: sftp_fuzzing::seeds,
    },
    Parser {
        parse: deflate_fuzzing::stream,
        seeds: deflate_fuzzing::stream_seeds,
    },
    Parser {
        parse: deflate_fuzzing::recipe,
        seeds: deflate_fuzzing::recipe_seeds,
    },
];

const SPECS: &str = "fastcdc:min=64,avg=256,max=1K,level=2,seed=0x1 fastcdc-2016:avg=1K bup:bits=13 \
    borg:min_exp=6,max_exp=10,mask_bits=8,window=31 restic:min=64,max=1K,bits=8 rdc:window=16,horizon=128 \
    gear:mask=0xff,min=1,max=1K rsyncable:window=64,modulus=256 fixed:size=100 mincdc:min=64,max=256 \
    hashsplit:hash=rabinkarp,window=16,mask=0xff,value=0,min=64,max=1K";

/// Gives the input to the parser that its first byte chooses, and says whether that accepted it.
pub fn parse(input: &[u8]) -> bool {
    input
        .split_first()
        .is_some_and(|(&choice, rest)| (PARSERS[usize::from(choice) % PARSERS.len()].parse)(rest))
}

/// Inputs that [`parse`] accepts.
pub fn seeds() -> Vec<Vec<u8>> {
    let numbered = (0..).zip(&PARSERS);
    numbered
        .flat_map(|(choice, parser)| {
            (parser.seeds)()
                .into_iter()
                .map(move |seed| [vec![choice], seed].concat())
        })
        .collect()
}

fn texts(words: &str) -> Vec<Vec<u8>> {
    words.split(' ').map(Into::into).collect()
}

fn content() -> Vec<u8> {
    (0..2000_u32)
        .map(|index| (index * index / 7) as u8)
        .collect()
}

fn now() -> ZonedDateTime {
    ZonedDateTime::new(
        Timestamp::from_second(1_800_000_000).unwrap(),
        TimeZone::UTC,
    )
}

/// A pack, and the length of its one block.
fn sample_pack() -> (Vec<u8>, usize) {
    let (keys, mut block, mut scratch) =
        (Keys::plain(), BlockBuilder::default(), Scratch::default());
    let delta = Form::Delta {
        size: 9,
        bases: vec![ChunkId([1; 32]); 2],
        link: Link::above([
            Chain::NONE,
            Chain {
                depth: 3,
                behind: 5,
            },
        ]),
    };
    let recipe = Form::Recipe {
        size: 9,
        parts: vec![ChunkId([2; 32]); 2],
        origin: Some(Run::default().origin(1)),
    };
    for (form, bytes) in [
        (Form::Whole(None), &[7; 300][..]),
        (delta, b"payload"),
        (recipe, b"body"),
    ] {
        block.push(keys.chunk_id(bytes), form, bytes, keys.chunk_id(bytes));
    }
    let items = block
        .seal(&keys, &mut BlockCompressor::new(3).unwrap(), &mut scratch)
        .unwrap();
    let mut pack = PackBuilder::new(Kind::Data, AlignedBytes::with_capacity(0));
    pack.push(&scratch.record, items);
    (pack.finish(&keys).unwrap().0.to_vec(), scratch.record.len())
}

fn pack(input: &[u8]) -> bool {
    crate::chunks::salvage::blocks(&Keys::plain(), input)
        .for_each(|block| drop(block::split(&block)));
    Trailer::of_file(&Keys::plain(), input).is_ok()
}

fn trailer_seeds() -> Vec<Vec<u8>> {
    let (pack, start) = sample_pack();
    let content = block::decode(
        &Keys::plain(),
        Purpose::Trailer,
        pack[start..pack.len() - 4].to_vec(),
    );
    vec![[&(start as u32).to_le_bytes()[..], &content.unwrap()].concat()]
}

fn trailer(input: &[u8]) -> bool {
    let Some((length, content)) = input.split_first_chunk() else {
        return false;
    };
    let length = u32::from_le_bytes(*length);
    let Ok(trailer) = Trailer::decode(content, length.into()) else {
        return false;
    };
    for slot in trailer.into_slots() {
        assert!(slot.block.offset + slot.block.length <= length && slot.share <= slot.block.length);
        assert!(slot.item.size() as usize <= MAX_CHUNK);
    }
    true
}

fn block_seeds() -> Vec<Vec<u8>> {
    let (mut pack, end) = sample_pack();
    let compressed = Keys::plain()
        .open(Purpose::Block, &mut pack[..end])
        .unwrap();
    vec![
        pack[compressed].to_vec(),
        b"\0abcde\x04\x07\x02\0\0\0".to_vec(),
    ]
}

fn block(input: &[u8]) -> bool {
    let record = Keys::plain().sealed(Purpose::Block, input).unwrap();
    let Ok(content) = block::decode(&Keys::plain(), Purpose::Block, record) else {
        return false;
    };
    assert!(content.len() <= block::MAX_CONTENT);
    block::split(&content).is_ok()
}

fn parity(input: &[u8]) -> bool {
    let (mut file, mut hurt) = (input.to_vec(), content());
    hurt[600] ^= 1;
    if let Some((head, rest)) = file.split_first_chunk_mut::<5>() {
        // Packs of up to 1 MiB have every layout but larger shards, and are quick.
        (head[2], head[3]) = (head[2] & 0x0f, 0);
        rest.iter_mut()
            .zip(&blake3::hash(head).as_bytes()[..8])
            .for_each(|(byte, sum)| *byte = *sum);
    }
    parity::mend(&hurt, &file) == Some(content())
}

fn sample_stream() -> Stream {
    let spans = vec![
        Span {
            chunk: Some(ChunkId([3; 32])),
            length: 700,
        },
        Span {
            chunk: None,
            length: 1 << 40,
        },
    ];
    Stream { depth: 0, spans }
}

fn listing_seeds() -> Vec<Vec<u8>> {
    let kinds = [
        EntryKind::File,
        EntryKind::Folder,
        EntryKind::Symlink(b"to".to_vec()),
        EntryKind::BlockDevice(8, 1),
    ];
    let page = |kind| {
        let mut entry = Entry::new(b"name".to_vec(), kind);
        (entry.stream, entry.xattrs) = (sample_stream(), vec![(b"user.a".to_vec(), b"b".to_vec())]);
        let (mut page, mut record) = (b"P".to_vec(), Vec::new());
        entry.encode(&mut record);
        page.put_bytes(&record);
        page
    };
    kinds.into_iter().map(page).collect()
}

fn listing(input: &[u8]) -> bool {
    let span = Span {
        chunk: None,
        length: input.len() as u64,
    };
    let Ok(page) = Page::new(Bytes::copy_from_slice(input), span) else {
        return false;
    };
    let (mut contents, mut accepted) = (crate::tree::Contents::default(), false);
    for entry in page.flatten() {
        assert!(!entry.name.contains(&b'/') && entry.name != b"..");
        let mut record = Vec::new();
        entry.encode(&mut record);
        assert_eq!(Entry::decode(&record).unwrap(), entry);
        entry.modified.timestamp();
        contents.add(&entry);
        accepted = true;
    }
    accepted
}

fn chunk_list(input: &[u8]) -> bool {
    let Ok(list) = Stream::decode(&mut Fields::new(input.get(1..).unwrap_or_default(), "list"))
    else {
        return false;
    };
    assert_eq!(
        Stream::decode(&mut Fields::new(&list.to_bytes(), "list")).unwrap(),
        list
    );
    Stream {
        depth: list.depth + 1,
        spans: Vec::new(),
    }
    .below(Role::File, list.size(), input)
    .is_ok()
}

fn offer(content: &[u8]) -> Offer<'_> {
    Offer {
        id: ChunkId([0; 32]),
        content,
        price: 0,
    }
}

fn delta_seeds() -> Vec<Vec<u8>> {
    let base = content();
    let mut chunk = [&base[1000..], b"new", &base[..900]].concat();
    for byte in chunk.iter_mut().step_by(60) {
        *byte = byte.wrapping_add(16);
    }
    let payload = |copies| {
        let delta = DeltaEncoder::new(copies).encode(&chunk, &[offer(&base)], 999);
        delta.unwrap().payload
    };
    vec![payload(Copies::Exact), payload(Copies::Approximate)]
}

fn delta(input: &[u8]) -> bool {
    let (base, mut chunk) = (content(), Vec::new());
    // The encoder meets hostile bytes too, in the files that are stored.
    let edited = [&base[..700], input, &base[700..]].concat();
    if let Some(delta) =
        DeltaEncoder::new(Copies::Approximate).encode(&edited, &[offer(&base)], 2 * edited.len())
    {
        delta::apply(&delta.payload, &[&base], &mut chunk).unwrap();
        assert!(chunk == edited);
    }
    let bases = vec![&base; delta::base_prefixes(input).map_or(0, <[_]>::len)];
    delta::apply(input, &bases, &mut chunk).is_ok()
}

fn sample_snapshot() -> Snapshot {
    let mut snapshot = Snapshot::new(now().timestamp(), "host", "name").unwrap();
    snapshot.set_top(&sample_stream(), crate::tree::Contents::default());
    (snapshot.paths, snapshot.tags) = (vec!["/a%b".into()], vec!["tag".into()]);
    snapshot
}

fn snapshot(input: &[u8]) -> bool {
    let Ok(snapshot) = records::parse(input) else {
        return false;
    };
    assert_eq!(
        records::parse(&serde_json::to_vec(&snapshot).unwrap()).unwrap(),
        snapshot
    );
    snapshot.relative_path(b"/a/b");
    snapshot.anchors(&[]);
    let within = Some(jiff::Span::new().years(1));
    let rules = Retention {
        hourly: Some(1),
        weekly: Some(1),
        yearly: Some(1),
        within,
        ..Retention::default()
    };
    rules.apply(&[snapshot], &now()).is_ok()
}

fn config_seeds() -> Vec<Vec<u8>> {
    vec![
        Config::new(&InitOptions::default(), Encryption::Plain)
            .unwrap()
            .encode(&Keys::plain()),
    ]
}

fn config(input: &[u8]) -> bool {
    crate::format::config::is_sound(input);
    let _ = Config::authenticate(input, &Keys::plain());
    Config::decode(input).is_ok()
}

fn key_seeds() -> Vec<Vec<u8>> {
    let costs = r#""role":"master","created":"2026-01-01T00:00:00Z","memory_kib":65536,"passes":3,"lanes":4"#;
    vec![format!(r#"{{{costs},"salt":"{}","wrapped":"00"}}"#, "ab".repeat(32)).into_bytes()]
}

fn chunker(input: &[u8]) -> bool {
    let Ok(chunker) = String::from_utf8_lossy(input).parse::<Chunker>() else {
        return false;
    };
    assert_eq!(chunker.to_string().parse::<Chunker>().unwrap(), chunker);
    let _ = chunker.check_for_repository();
    let content = content();
    let (mut chunks, mut joined) = (chunker.chunks(&content[..]), Vec::new());
    while let Some(chunk) = chunks.next_chunk().unwrap() {
        assert!((1..=chunker.max_size()).contains(&chunk.len()));
        joined.extend_from_slice(chunk);
    }
    assert!(joined == content);
    true
}

fn selector(input: &[u8]) -> bool {
    let Ok(path) = SnapshotPath::parse(input) else {
        return false;
    };
    assert_eq!(
        path.selector
            .to_string()
            .parse::<crate::tree::Selector>()
            .unwrap(),
        path.selector
    );
    path.spellings();
    let _ = path
        .selector
        .resolve(&[sample_snapshot()], &Filter::default(), &now());
    true
}

fn typed(input: &[u8]) -> bool {
    assert_eq!(text::unescape(text::escape(input).as_bytes()), input);
    let words = String::from_utf8_lossy(input);
    let _ = (
        text::parse_size(&words),
        text::parse_percent(&words),
        text::parse_duration(&words),
    );
    text::lines(input).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(input: &mut Vec<u8>, random: &mut fastrand::Rng) {
        const EXTREMES: [&[u8]; 6] = [
            b"\0",
            b"\xff\xff\xff\xff",
            b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
            b"0",
            b"-",
            b"99999999999",
        ];
        let start = random.usize(1..=input.len());
        let end = input.len().min(start + random.usize(..4));
        match random.u8(..10) {
            0 => input.truncate(start),
            1 | 2 => drop(input.splice(
                start..end,
                EXTREMES[random.usize(..EXTREMES.len())].to_vec(),
            )),
            3 => drop(input.splice(start..start, input[random.usize(..start)..start].to_vec())),
            4 => drop(input.drain(start..end)),
            // In place, for formats whose fields have fixed offsets.
            5 | 6 => {
                let extreme = EXTREMES[random.usize(..EXTREMES.len())];
                input[start..]
                    .iter_mut()
                    .zip(extreme)
                    .for_each(|(byte, new)| *byte = *new);
            }
            _ => input[start..end]
                .iter_mut()
                .for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }

    /// `BACKUP_TEST_MUTATIONS` sets how many are tried of each seed, and `BACKUP_TEST_PARSER` picks
    /// one parser.
    #[test]
    fn mutated_inputs_are_refused_or_hold_up() {
        let setting = |name| {
            std::env::var(name)
                .ok()
                .map(|number| number.parse::<usize>().unwrap())
        };
        let mutations = setting("BACKUP_TEST_MUTATIONS").unwrap_or(600);
        let is_chosen = |seed: &Vec<u8>| {
            setting("BACKUP_TEST_PARSER").is_none_or(|only| only == usize::from(seed[0]))
        };
        let mut random = fastrand::Rng::with_seed(1);
        for seed in seeds().into_iter().filter(is_chosen) {
            assert!(parse(&seed), "{}", text::escape(&seed));
            for _ in 0..mutations {
                let mut input = seed.clone();
                (0..random.u8(1..4)).for_each(|_| mutate(&mut input, &mut random));
                assert!(
                    std::panic::catch_unwind(|| parse(&input)).is_ok(),
                    "{}",
                    text::escape(&input)
                );
            }
        }
    }
}
