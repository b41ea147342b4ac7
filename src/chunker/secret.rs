//! Seeds and polynomials derived from an encrypted repository's secret.
//!
//! A change here moves every cut in such repositories, and so ends their deduplication against old
//! data.

use super::rule::{Borg, DEFAULT_POLYNOMIAL, FastCdc, HashKind, Rule};

const DEGREE: u32 = 53;

pub(super) fn keyed(mut rule: Rule, secret: &[u8; 32]) -> Rule {
    let mut stream = blake3::Hasher::new_keyed(secret)
        .update(b"chunker")
        .finalize_xof();
    let mut draw = || {
        let mut bytes = [0; 8];
        stream.fill(&mut bytes);
        u64::from_le_bytes(bytes)
    };
    match &mut rule {
        Rule::FastCdc(FastCdc { seed: seed @ 0, .. }) | Rule::MinCdc { seed: seed @ 0, .. } => {
            *seed = draw()
        }
        Rule::Borg(Borg { seed: seed @ 0, .. })
        | Rule::Hashsplit {
            hash: HashKind::Buzhash { seed: seed @ 0 },
            ..
        } => *seed = draw() as u32,
        Rule::Restic { polynomial, .. }
        | Rule::Hashsplit {
            hash: HashKind::Rabin { polynomial },
            ..
        } if *polynomial == DEFAULT_POLYNOMIAL => {
            *polynomial = loop {
                let candidate = draw() >> (64 - DEGREE) | 1 << DEGREE | 1;
                if is_irreducible(candidate) {
                    break candidate;
                }
            };
        }
        _ => {}
    }
    rule
}

/// Rabin's test for a prime degree: the polynomial has no root, and divides `t^(2^degree) - t`.
fn is_irreducible(polynomial: u64) -> bool {
    let has_root = polynomial & 1 == 0 || polynomial.count_ones() & 1 == 0;
    !has_root && (0..DEGREE).fold(0b10, |power, _| square(power, polynomial)) == 0b10
}

fn square(factor: u64, polynomial: u64) -> u64 {
    (0..DEGREE).rev().fold(0, |product, bit| {
        let doubled = product << 1;
        doubled ^ ((doubled >> DEGREE) * polynomial) ^ ((factor >> bit & 1) * factor)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunker::Chunker;

    #[test]
    fn tells_irreducible_polynomials_from_products() {
        assert!(is_irreducible(DEFAULT_POLYNOMIAL));
        assert!(is_irreducible(0x2e_84b3_447e_30e1));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let cofactor = random.u64(1 << 51..1 << 52) | 1;
            assert!(!is_irreducible(cofactor << 2 ^ cofactor << 1 ^ cofactor));
        }
    }

    #[test]
    fn derived_values_never_change() {
        let keyed = |spec: &str| spec.parse::<Chunker>().unwrap().keyed(&[1; 32]).to_string();
        assert_eq!(
            [keyed("mincdc"), keyed("restic")],
            [
                "mincdc:min=32K,max=96K,seed=7493649844402446151",
                "restic:polynomial=0x367c7ca24a678d,min=512K,max=8M,bits=20"
            ]
        );
    }

    #[test]
    fn a_secret_replaces_only_default_values() {
        let parse = |spec: &str| spec.parse::<Chunker>().unwrap();
        for spec in [
            "fastcdc",
            "fastcdc-2016",
            "mincdc",
            "borg",
            "restic",
            "hashsplit:hash=rabin",
        ] {
            let keyed = parse(spec).keyed(&[1; 32]);
            assert_ne!(keyed, parse(spec));
            assert_ne!(keyed, parse(spec).keyed(&[2; 32]));
            assert_eq!(keyed, parse(&keyed.to_string()));
        }
        for spec in [
            "fastcdc:seed=7",
            "borg:seed=-1",
            "restic:polynomial=0x2e84b3447e30e1",
            "bup",
            "fixed",
        ] {
            assert_eq!(parse(spec).keyed(&[1; 32]), parse(spec));
        }
    }
}
