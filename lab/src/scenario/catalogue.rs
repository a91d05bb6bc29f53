//! `[catalogue]`: the titles, the most popular first, and the objects that caches see in them.

use std::path::PathBuf;
use std::time::Duration;

use riffle_dash::{Bitrate, Part, Resource, Rung, SegmentIdentity, TitleId};
use riffle_origin::Synthetic;
use riffle_placement::planning::{Library, SegmentKey};
use riffle_placement::{Object, ObjectId};
use riffle_player::playback::Request;
use riffle_player::programme::Span;

use super::keys::{Read, Table};
use super::title::{Strip, Title};
use super::{folder, synthetic};

/// Results by bitrate have at most this many classes.
const MAX_CLASSES: usize = 12;

pub(crate) struct Catalogue {
    pub(crate) content: Content,
    /// The distinct titles. The catalogue's titles repeat them in turn.
    shapes: Vec<Title>,
    /// The lowest bitrate of each class.
    pub(crate) classes: Vec<Bitrate>,
}

/// What the origins serve.
pub(crate) enum Content {
    Synthetic { titles: Synthetic, size_table: Option<PathBuf> },
    Folder { root: PathBuf, manifests: Vec<String> },
}

/// One segment at one bitrate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Piece {
    pub(crate) title: u32,
    strip: u32,
    cell: u32,
}

impl Catalogue {
    pub(super) fn read(catalogue: &Table<'_>) -> Read<Self> {
        let (content, shapes): (_, Vec<Title>) = match catalogue.one_of(&["bitrates", "sizes", "dir"])? {
            Some("dir") => {
                let root = catalogue.path("dir")?;
                let (manifests, shapes) =
                    folder::read(&root).map_err(|cause| catalogue.error("dir", cause))?.into_iter().unzip();
                (Content::Folder { root, manifests }, shapes)
            }
            kind => {
                let size_table = (kind == Some("sizes")).then(|| catalogue.path("sizes")).transpose()?;
                let titles = synthetic::read(catalogue, size_table.as_deref())?;
                let shapes = (1..=titles.titles.min(titles.shapes() as u64))
                    .map(|title| Title::new(vec![synthetic::strip_of(&titles, title)]))
                    .collect();
                (Content::Synthetic { titles, size_table }, shapes)
            }
        };
        let mut bitrates: Vec<_> =
            shapes.iter().flat_map(|title| &title.strips).flat_map(|strip| &strip.ladder).copied().collect();
        bitrates.sort_unstable();
        bitrates.dedup();
        let classes = bitrates.iter().step_by(bitrates.len().div_ceil(MAX_CLASSES).max(1)).copied().collect();
        Ok(Self { content, shapes, classes })
    }

    pub(crate) fn len(&self) -> u32 {
        match &self.content {
            Content::Synthetic { titles, .. } => titles.titles as u32,
            Content::Folder { manifests, .. } => manifests.len() as u32,
        }
    }

    pub(crate) fn title(&self, title: u32) -> &Title {
        if let [only] = &self.shapes[..] { only } else { &self.shapes[title as usize % self.shapes.len()] }
    }

    pub(crate) fn is_layered(&self) -> bool {
        self.shapes.iter().flat_map(|title| &title.strips).any(|strip| strip.layering.is_some())
    }

    /// The bytes of all the segments of a representation.
    pub(crate) fn bytes_of(&self, rung: &Rung) -> u64 {
        let Some(first) = SegmentKey::of(&rung.first).and_then(|key| self.piece_of(key)) else { return 0 };
        let strip = self.strip(first);
        strip.sizes[first.cell as usize..].iter().step_by(strip.ladder.len()).map(|size| size.0).sum()
    }

    pub(crate) fn longest(&self) -> Duration {
        self.shapes.iter().map(Title::length).max().unwrap_or_default()
    }

    /// The bytes of every title at every bitrate.
    pub(crate) fn bytes(&self) -> f64 {
        let titles = |place: usize| (self.len() as usize - place).div_ceil(self.shapes.len()) as f64;
        self.shapes.iter().enumerate().map(|(place, shape)| shape.bytes() * titles(place)).sum()
    }

    pub(crate) fn mean_size(&self) -> f64 {
        let strips = self.shapes.iter().flat_map(|title| &title.strips);
        self.shapes.iter().map(Title::bytes).sum::<f64>() / strips.map(|strip| strip.sizes.len()).sum::<usize>() as f64
    }

    pub(crate) fn class_of(&self, bitrate: Bitrate) -> usize {
        self.classes.iter().skip(1).filter(|lowest| **lowest <= bitrate).count()
    }

    /// The path of a manifest at an origin, without its first slash.
    pub(crate) fn manifest(&self, title: u32) -> String {
        match &self.content {
            Content::Synthetic { .. } => format!("title-{}/manifest.mpd", title + 1),
            Content::Folder { manifests, .. } => manifests[title as usize].clone(),
        }
    }

    /// The piece that a player's request for this title refers to.
    pub(crate) fn piece(&self, title: u32, request: &Request) -> Piece {
        let shape = self.title(title);
        let strip = shape.strip_at(request.track, request.position).expect("the title offered this segment");
        Piece { title, strip: strip as u32, cell: shape.strips[strip].cell(request.level, request.span.index) as u32 }
    }

    pub(crate) fn pieces(&self, title: u32) -> impl Iterator<Item = Piece> {
        let strips = (0..).zip(&self.title(title).strips);
        strips.flat_map(move |(place, strip)| {
            (0..strip.sizes.len() as u32).map(move |cell| Piece { title, strip: place, cell })
        })
    }

    /// The segment that has this id, if it is video or audio.
    pub(crate) fn key_of(&self, ObjectId(id): ObjectId) -> Option<SegmentKey> {
        let piece = Piece { title: (id >> 40) as u32, strip: (id >> 24) as u32 & 0xffff, cell: id as u32 & 0xff_ffff };
        SegmentKey::of(&self.object(piece).segment?)
    }

    /// The piece that a plan's key refers to.
    pub(crate) fn piece_of(&self, key: SegmentKey) -> Option<Piece> {
        let title = u32::try_from(key.title.0).ok()?;
        let strip = self.title(title).strips.get(key.period as usize)?;
        let (level, row) = (
            strip.ladder.binary_search(&key.bitrate).ok()?,
            strip.spans.binary_search_by_key(&key.number, |span| span.number).ok()?,
        );
        Some(Piece { title, strip: key.period, cell: (row * strip.ladder.len() + level) as u32 })
    }

    /// The same segment at the top of its ladder. No layer can be made from another, so each is its own.
    pub(crate) fn top(&self, piece: Piece) -> Piece {
        let strip = self.strip(piece);
        let levels = if strip.layering.is_some() { 1 } else { strip.ladder.len() as u32 };
        Piece { cell: piece.cell / levels * levels + levels - 1, ..piece }
    }

    pub(crate) fn object(&self, piece: Piece) -> Object {
        let (strip, (span, bitrate)) = (self.strip(piece), self.describe(piece));
        let mut identity = SegmentIdentity::video(
            TitleId(piece.title.into()),
            bitrate,
            Part::Media(span.number),
            span.end - span.start,
        );
        (identity.kind, identity.period) = (strip.kind, piece.strip);
        if let Some(layering) = &strip.layering {
            identity.layer = layering.needs(piece.cell as usize % strip.ladder.len()).iter().count() as u8 - 1;
        }
        let id = u64::from(piece.title) << 40 | u64::from(piece.strip) << 24 | u64::from(piece.cell);
        Object::new(ObjectId(id), strip.sizes[piece.cell as usize], Some(identity))
    }

    /// The piece's path and byte range at an origin. The path has no leading slash.
    pub(crate) fn resource(&self, piece: Piece) -> Resource {
        self.strip(piece).resources.get(piece.cell as usize).cloned().unwrap_or_else(|| {
            let (span, bitrate) = self.describe(piece);
            Resource { url: format!("title-{}/video-{}/{}.m4s", piece.title + 1, bitrate.0, span.number), range: None }
        })
    }

    fn describe(&self, piece: Piece) -> (&Span, Bitrate) {
        let strip = self.strip(piece);
        let levels = strip.ladder.len() as u32;
        (&strip.spans[(piece.cell / levels) as usize], strip.ladder[(piece.cell % levels) as usize])
    }

    fn strip(&self, piece: Piece) -> &Strip {
        &self.title(piece.title).strips[piece.strip as usize]
    }
}

impl Library for Catalogue {
    fn rungs(&self, TitleId(title): TitleId) -> Vec<Rung> {
        let (title, strips) = (title as u32, (0..).zip(&self.title(title as u32).strips));
        let firsts = strips.flat_map(|(place, strip)| {
            (0..strip.ladder.len() as u32).map(move |cell| Piece { title, strip: place, cell })
        });
        firsts
            .filter_map(|piece| Some(Rung::new(self.object(piece).segment?, self.strip(piece).spans.len() as u64)))
            .collect()
    }
}
