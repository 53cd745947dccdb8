//! Searches for the template of a link in an application's own format, by hashing the message that
//! each candidate would sign.
//!
//! Templates are tried in batches. A batch is one set of pieces in every order, with one family of
//! separators. Batches are sorted by their cost multiplied by the odds against them, so the search
//! limit cuts off the least promising ones.

use zeroize::Zeroizing;

use super::draft::Draft;
use super::layout::{Layout, Piece, PieceKind, layouts};
use super::{Attempts, Search};
use crate::crypto::signature::{KeyedHash, Mac, Part, Signer};
use crate::token::secrets::{SECRET_ENCODING, decode_hex_key};
use crate::wire::base64;

const COMMON_SEPARATORS: &[&str] = &["", " ", "|", ":", "-", ",", "@", "\n"];
const RARE_SEPARATORS: &[&str] =
    &["_", ".", "/", "&", ";", "#", "+", "~", "=", "?", "\t", "\r\n", "||", "::"];
const MAX_PIECES: usize = 7;
const MAX_EXTRAS: u32 = 4;
/// The odds against a link that opens every path.
const NO_RESOURCE_ODDS: u64 = 8;

/// A way to sign: the key's bytes, and whether they are the key of an HMAC or a piece of the
/// template.
struct SigningMethod<'a> {
    encoding: Option<&'static str>,
    key: &'a [u8],
    is_hmac: bool,
    odds: u64,
}

/// The literal text before each piece of a template, and after the last piece.
type Separators = Vec<&'static str>;

/// Ways to separate the pieces that are about equally likely, with the odds against them.
struct Family {
    gaps: Vec<Separators>,
    odds: u64,
}

struct Batch<'a> {
    layout: &'a Layout<'a>,
    pieces: &'a [&'a Piece],
    method: &'a SigningMethod<'a>,
    family: &'a Family,
    /// The number of blocks that the batch hashes.
    cost: u64,
    /// The cost multiplied by the odds against the batch. The lowest rank is tried first.
    rank: u64,
}

/// Returns a draft whose template verifies the link, hashing at most `blocks` blocks.
pub(super) fn find(search: &Search, mut blocks: u64, attempts: &mut Attempts) -> Option<Draft> {
    let secret = search.key.secret.as_deref()?;
    let (hex, base64) = (decode_hex_key(secret).ok(), base64::decode_key(secret).ok());
    let keys = [
        (None, Some(&secret[..]), 1),
        (Some("hex"), hex.as_ref().map(|key| key.as_slice()), 2),
        (Some("base64"), base64.as_ref().map(|key| key.as_slice()), 4),
    ];
    let mut methods = Vec::new();
    for (encoding, key, odds) in keys {
        let Some(key) = key else { continue };
        methods.push(SigningMethod { encoding, key, is_hmac: true, odds });
        // Few signers put a decoded binary key into the string that they hash.
        methods.push(SigningMethod { encoding, key, is_hmac: false, odds: odds * odds });
    }

    let layouts = layouts(search.link);
    let pieces: Vec<_> = layouts
        .iter()
        .map(|layout| [layout.resources(), layout.times(), layout.extras()])
        .collect();
    let sets: Vec<_> = pieces.iter().map(sets).collect();
    let families: Vec<_> = (0..=MAX_PIECES).map(families).collect();
    let mut batches = Vec::new();
    for (layout, sets) in layouts.iter().zip(&sets) {
        // SHA-384 and SHA-512 have blocks of twice the size, and few processors have instructions
        // for them.
        let weight = if layout.digest().hash.size() > 32 { 2 } else { 1 };
        for ((pieces, odds), method) in
            sets.iter().flat_map(|set| methods.iter().map(move |method| (set, method)))
        {
            let count = pieces.len() + usize::from(!method.is_hmac);
            let len = pieces.iter().map(|piece| piece.value.len() + 1).sum::<usize>();
            // An HMAC hashes one more block, and a plain hash includes the key. Padding adds at
            // least 9 bytes.
            let len = len + if method.is_hmac { 64 } else { method.key.len() } + 9;
            let blocks_per_variant =
                (1..=count as u64).product::<u64>() * len.div_ceil(64) as u64 * weight;
            for family in families.get(count).into_iter().flatten() {
                let cost = blocks_per_variant * family.gaps.len() as u64;
                let rank = cost * odds * layout.odds * method.odds * family.odds;
                if (1..=blocks).contains(&cost) && rank / 16 <= blocks {
                    batches.push(Batch { layout, pieces, method, family, cost, rank });
                }
            }
        }
    }
    batches.sort_by_key(|batch| batch.rank);
    batches.iter().find_map(|batch| {
        blocks = blocks.checked_sub(batch.cost)?;
        batch.run(search, attempts)
    })
}

/// Returns each plausible set of pieces, with the odds against it.
fn sets([resources, times, extras]: &[Vec<Piece>; 3]) -> Vec<(Vec<&Piece>, u64)> {
    let mut sets = Vec::new();
    for resource in resources.iter().map(Some).chain([None]) {
        for mask in (0..1_u32 << extras.len()).filter(|mask| mask.count_ones() <= MAX_EXTRAS) {
            let chosen = extras.iter().enumerate().filter(|(at, _)| mask >> at & 1 == 1);
            let set: Vec<_> = resource.into_iter().chain(chosen.map(|(_, piece)| piece)).collect();
            let count = |kind| set.iter().filter(|piece| piece.kind == kind).count();
            let has_query = count(PieceKind::WholeQuery) > 0;
            if has_query && count(PieceKind::WholeQuery) + count(PieceKind::Parameter) > 1 {
                continue;
            }
            let odds = set.iter().map(|piece| piece.odds).product::<u64>()
                * if resource.is_some() { 1 } else { NO_RESOURCE_ODDS };
            if has_query && times.iter().any(|time| time.kind == PieceKind::Parameter) {
                let outside = times.iter().filter(|time| time.kind != PieceKind::Parameter);
                sets.push((set.iter().copied().chain(outside).collect(), odds));
            }
            sets.push((set.into_iter().chain(times).collect::<Vec<_>>(), odds));
        }
    }
    sets.retain(|(set, _)| !set.is_empty());
    // A signer signs either all of its parameters encoded, or all of them decoded.
    let encoded = sets.iter().filter(|(set, _)| set.iter().any(|piece| piece.decoded.is_some()));
    let decoded = encoded.map(|(set, odds)| {
        (set.iter().map(|&piece| piece.decoded.as_deref().unwrap_or(piece)).collect(), *odds)
    });
    let decoded: Vec<_> = decoded.collect();
    sets.extend(decoded);
    sets
}

/// Returns the ways to separate `count` pieces.
fn families(count: usize) -> Vec<Family> {
    let gaps = |start, between: &dyn Fn(usize) -> &'static str, end| {
        std::iter::once(start).chain((1..count).map(between)).chain([end]).collect::<Separators>()
    };
    let uniform = |separators: &[&'static str]| {
        separators.iter().map(|&separator| gaps("", &|_| separator, "")).collect::<Vec<_>>()
    };
    // One gap differs from the rest, as in nginx's "$secure_link_expires$uri secret".
    let mixed = |firsts: &[&'static str], others: &[&'static str]| {
        let mut all = Vec::new();
        for (&first, &other) in
            firsts.iter().flat_map(|first| others.iter().map(move |other| (first, other)))
        {
            for odd_position in (1..count).filter(|_| count > 2 && first != other) {
                all.push(gaps("", &|at| if at == odd_position { first } else { other }, ""));
                all.push(gaps("", &|at| if at == odd_position { other } else { first }, ""));
            }
        }
        all
    };
    // `echo` adds a newline, and some signers start or end the message with their separator.
    let ends = COMMON_SEPARATORS.iter().chain(&["/"]).flat_map(|&separator| {
        [("", "\n"), ("", separator), (separator, ""), ("/", "")]
            .map(|(start, end)| gaps(start, &|_| separator, end))
    });
    let punctuation = COMMON_SEPARATORS.get(2..).unwrap_or_default();
    let mut seen = rustc_hash::FxHashSet::default();
    let all = [
        (uniform(COMMON_SEPARATORS), 1),
        (mixed(&[""], &[" "]), 1),
        (uniform(RARE_SEPARATORS), 4),
        (mixed(&[""], punctuation), 4),
        (ends.collect(), 8),
        (mixed(COMMON_SEPARATORS, COMMON_SEPARATORS), 16),
        (mixed(&[""], RARE_SEPARATORS), 16),
    ];
    let family = |(mut gaps, odds): (Vec<Separators>, u64)| {
        gaps.retain(|gaps| seen.insert(gaps.clone()));
        Family { gaps, odds }
    };
    all.into_iter().map(family).collect()
}

impl Batch<'_> {
    fn run(&self, search: &Search, attempts: &mut Attempts) -> Option<Draft> {
        let (digest, SigningMethod { key, is_hmac, encoding, .. }) =
            (self.layout.digest(), self.method);
        let signer: Box<dyn Signer> = match is_hmac {
            true => Box::new(Mac::new(digest.hash, key).ok()?),
            false => Box::new(KeyedHash::new(digest.hash, b"")),
        };
        let pieces = self.pieces.iter().map(|piece| (piece.text.as_str(), piece.value.as_slice()));
        let mut pieces: Vec<_> = pieces.chain((!is_hmac).then_some(("$secret", *key))).collect();
        // Reserve enough that the buffer is never reallocated, which would leave a copy of the key
        // in memory.
        let capacity = pieces.iter().map(|(_, value)| value.len() + 4).sum();
        let mut message = Zeroizing::new(Vec::with_capacity(capacity));
        find_permutation(&mut pieces, 0, &mut |pieces| {
            self.family.gaps.iter().find_map(|gaps| {
                message.clear();
                for (gap, (_, value)) in gaps.iter().zip(pieces) {
                    message.extend_from_slice(gap.as_bytes());
                    message.extend_from_slice(value);
                }
                message.extend_from_slice(gaps.last()?.as_bytes());
                attempts.templates += 1;
                if signer.sign(&[Part::Text(&message)]).as_bytes() != digest.signature.as_bytes() {
                    return None;
                }
                let mut draft = self.layout.draft(&template(pieces, gaps), *is_hmac, search.now);
                encoding.iter().for_each(|encoding| draft.set(SECRET_ENCODING.name, encoding));
                search.verifies(&draft).then_some(draft)
            })
        })
    }
}

/// Calls `attempt` with each permutation of the `items` from `start` on, until it returns a result.
fn find_permutation<T, R>(
    items: &mut [T],
    start: usize,
    attempt: &mut impl FnMut(&[T]) -> Option<R>,
) -> Option<R> {
    if start + 1 >= items.len() {
        return attempt(items);
    }
    (start..items.len()).find_map(|next| {
        items.swap(start, next);
        let found = find_permutation(items, start + 1, attempt);
        items.swap(start, next);
        found
    })
}

fn template(pieces: &[(&str, &[u8])], gaps: &[&str]) -> String {
    let mut template = gaps.first().copied().unwrap_or_default().to_string();
    for ((piece, _), gap) in pieces.iter().zip(gaps.iter().skip(1)) {
        template += &match piece.rsplit_once('$') {
            // Without braces, the `_` of the separator would become part of the variable's name.
            Some((start, name)) if gap.starts_with('_') && !name.ends_with('}') => {
                format!("{start}${{{name}}}{gap}")
            }
            _ => format!("{piece}{gap}"),
        };
    }
    template
}
