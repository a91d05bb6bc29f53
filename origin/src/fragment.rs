//! The little of fragmented MP4 that looping needs: a track's timescale, and moving a segment in time.

use std::ops::Range;

/// The timescale of the first track of an initialization segment.
pub(crate) fn timescale(init: &[u8]) -> Option<u64> {
    let header = [b"moov", b"trak", b"mdia", b"mdhd"].into_iter().try_fold(init, |parent, wanted| {
        boxes(parent).find(|(kind, _)| kind == wanted).map(|(_, payload)| &parent[payload])
    })?;
    let at = if *header.first()? == 0 { 12 } else { 20 };
    Some(u32::from_be_bytes(*header.get(at..)?.first_chunk()?).into())
}

/// The segment with its decode times moved by `ticks`, and the offset at which each of its fragments ends.
///
/// Indexes are left out, because they hold times too. `None` if a fragment lacks a 64-bit decode time.
pub(crate) fn shifted(segment: &[u8], ticks: u64) -> Option<(Vec<u8>, Vec<u64>)> {
    let (mut output, mut ends) = (Vec::with_capacity(segment.len()), Vec::new());
    for (kind, payload) in boxes(segment).filter(|(kind, _)| kind != b"sidx") {
        let start = output.len() + 8;
        output.extend_from_slice(&segment[payload.start - 8..payload.end]);
        match &kind {
            b"moof" => shift_fragment(&mut output[start..], ticks)?,
            b"mdat" => ends.push(output.len() as u64),
            _ => {}
        }
    }
    *ends.last_mut()? = output.len() as u64;
    Some((output, ends))
}

fn shift_fragment(moof: &mut [u8], ticks: u64) -> Option<()> {
    for (_, traf) in boxes(moof).filter(|(kind, _)| kind == b"traf").collect::<Vec<_>>() {
        let traf = &mut moof[traf];
        let (_, tfdt) = boxes(traf).find(|(kind, _)| kind == b"tfdt")?;
        let [1, _, _, _, time @ ..] = &mut traf[tfdt] else { return None };
        let time: &mut [u8; 8] = time.first_chunk_mut()?;
        *time = u64::from_be_bytes(*time).wrapping_add(ticks).to_be_bytes();
    }
    Some(())
}

/// Each box's type and the place of its payload, up to the first box that does not fit.
fn boxes(bytes: &[u8]) -> impl Iterator<Item = ([u8; 4], Range<usize>)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let (size, rest) = bytes.get(start..)?.split_first_chunk()?;
        let payload = start + 8..start + u32::from_be_bytes(*size) as usize;
        bytes.get(payload.clone())?;
        start = payload.end;
        Some((*rest.first_chunk()?, payload))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn boxed(kind: &str, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32 + 8).to_be_bytes(), kind.as_bytes(), payload].concat()
    }

    fn fragment(version: u8, time: u64) -> Vec<u8> {
        let tfdt = boxed("tfdt", &[[version, 0, 0, 0].as_slice(), &time.to_be_bytes()].concat());
        [boxed("moof", &boxed("traf", &tfdt)), boxed("mdat", b"media")].concat()
    }

    #[test]
    fn moves_every_fragment_and_drops_the_index() {
        let segment = [boxed("sidx", b"index"), fragment(1, 0), fragment(1, 10)].concat();
        let expected = [fragment(1, 1 << 40), fragment(1, (1 << 40) + 10)].concat();
        assert_eq!(shifted(&segment, 1 << 40), Some((expected, vec![49, 98])));
        assert_eq!(shifted(&fragment(0, 0), 1), None);
        assert!((0..49).all(|length| shifted(&fragment(1, 0)[..length], 1).is_none()));
    }
}
