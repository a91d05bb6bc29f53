//! What a log can say of a request, and the names under which it does.

use std::str::FromStr;

use foldhash::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    Time,
    /// A time that is known to be in milliseconds, however small it is.
    Millis,
    Date,
    /// The target, with its query.
    Url,
    /// The whole request line.
    Request,
    /// The target, perhaps without its query.
    Path,
    Query,
    Host,
    Method,
    Status,
    /// The bytes that were sent.
    Bytes,
    /// The `Content-Length` of the response.
    Length,
    /// A `Range` or a `Content-Range`.
    Range,
    RangeStart,
    RangeEnd,
    Client,
    Agent,
    Session,
    Cmcd,
    /// What the cache that wrote the log did.
    Cache,
    /// What Riffle's proxy knew the object to be.
    Class,
    /// The columns that only a `segments.csv` has.
    Run,
    Number,
    Download,
}

const FIELDS: usize = Field::Download as usize + 1;

/// Each field's names, the preferred one first, in lower case and without punctuation.
/// nginx's `request_time` is missing on purpose: it is a duration.
const NAMES: [(Field, &str); FIELDS] = [
    (
        Field::Time,
        "time msec timestamp ts times timeiso8601 timelocal datetime edgestarttimestamp timestart starttime startutc \
         reqtimesec eventtime timegenerated epoch unixtime timeutc timestamputc timestamps timesec t edgeendtimestamp",
    ),
    (Field::Millis, "timems timestampms tsms epochms"),
    (Field::Date, "date day"),
    (Field::Url, "url requesturi requesturl clientrequesturi requrl httprequestrequesturl urloriginal csuri target"),
    (Field::Request, "request requestline"),
    (Field::Path, "path uri csuristem clientrequestpath requestpath reqpath urlpath key object objectid objid"),
    (Field::Query, "query csuriquery args querystring querystr urlquery"),
    (Field::Host, "httphost xhostheader clientrequesthost requesthost reqhost host cshost vhost domain servername"),
    (Field::Method, "method requestmethod csmethod clientrequestmethod httpmethod reqmethod httprequestmethod verb"),
    (
        Field::Status,
        "status scstatus statuscode edgeresponsestatus responsestatus httpstatus responsecode respstatus \
         downstreamstatus httpstatuscode httpresponsestatuscode code",
    ),
    (
        Field::Bytes,
        "bodybytessent edgeresponsebodybytes responsebodysize respbodysize respbodybytes httpresponsebodybytes \
         bodybytes bytes size bytessent scbytes edgeresponsebytes responsebytes responsesize respbytes sentbytes \
         downstreamcontentsize bytesout sizebytes objectsize objsize length",
    ),
    (Field::Length, "sccontentlen senthttpcontentlength respheaderscontentlength rspcontentlen contentlength"),
    (Field::Range, "senthttpcontentrange contentrange respheaderscontentrange range httprange requestheadersrange"),
    (Field::RangeStart, "scrangestart rangestart"),
    (Field::RangeEnd, "scrangeend rangeend"),
    (
        Field::Client,
        "client httpxforwardedfor xforwardedfor clientip remoteaddr cip remoteip ip cliip clienthost clientaddr \
         remoteaddress remote viewer user userid player",
    ),
    (Field::Agent, "useragent httpuseragent csuseragent clientrequestuseragent requestuseragent ua agent"),
    (Field::Session, "session sessionid sid"),
    (Field::Cmcd, "cmcd"),
    (Field::Cache, "cache upstreamcachestatus cachestatus xedgeresulttype cachecachestatus responsestate xcache"),
    (Field::Class, "class"),
    (Field::Run, "run"),
    (Field::Number, "number"),
    (Field::Download, "downloads"),
];

/// The fields that a [`Mapping`] can name.
const MAPPED: [(&str, Field); 16] = [
    ("time", Field::Time),
    ("time_ms", Field::Millis),
    ("date", Field::Date),
    ("url", Field::Url),
    ("request", Field::Request),
    ("query", Field::Query),
    ("host", Field::Host),
    ("method", Field::Method),
    ("status", Field::Status),
    ("bytes", Field::Bytes),
    ("content_length", Field::Length),
    ("range", Field::Range),
    ("client", Field::Client),
    ("user_agent", Field::Agent),
    ("session", Field::Session),
    ("cache", Field::Cache),
];

/// Names the column or JSON member that holds a field, as in `bytes=octets`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mapping {
    field: Field,
    name: String,
}

/// The field that a name stands for. Where a line has several names for one field, the lowest rank counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Column {
    pub(super) field: Field,
    rank: u8,
}

pub(super) struct Names(HashMap<String, Column>);

/// The fields of one line. It is used again for each, so that reading allocates nothing.
#[derive(Default)]
pub(super) struct Record {
    text: String,
    cells: [Option<Cell>; FIELDS],
}

#[derive(Clone, Copy)]
struct Cell {
    start: u32,
    end: u32,
    rank: u8,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once('=').filter(|(_, name)| !plain(name).is_empty());
        let (field, name) = parts.ok_or("write it as FIELD=NAME, as in bytes=octets")?;
        let Some(&(_, field)) = MAPPED.iter().find(|(known, _)| plain(known) == plain(field)) else {
            return Err(format!("unknown field {field:?}; choose from {}", MAPPED.map(|(name, _)| name).join(", ")));
        };
        Ok(Self { field, name: plain(name) })
    }
}

impl Names {
    pub(super) fn new(mappings: &[Mapping]) -> Self {
        let mut names = HashMap::default();
        // A field that the user has placed is looked for nowhere else, so that a misspelt name shows.
        let is_mapped = |field: Field| mappings.iter().any(|mapping| mapping.field.stands_in_for(field));
        for (field, known) in NAMES.into_iter().filter(|(field, _)| !is_mapped(*field)) {
            names.extend((0..).zip(known.split(' ')).map(|(rank, name)| (name.to_owned(), Column { field, rank })));
        }
        names.extend(mappings.iter().map(|Mapping { field, name }| (name.clone(), Column { field: *field, rank: 0 })));
        Self(names)
    }

    /// `name` may be a path with dots. If the whole of it is unknown, its last part is tried at a worse rank.
    pub(super) fn find(&self, name: &str) -> Option<Column> {
        let by_last_part = || {
            let column = self.0.get(&plain(name.rsplit_once('.')?.1))?;
            Some(Column { rank: column.rank + 100, ..*column })
        };
        self.0.get(&plain(name)).copied().or_else(by_last_part)
    }
}

impl Field {
    /// Whether both are ways to say the same.
    pub(super) fn stands_in_for(self, other: Self) -> bool {
        let groups: [&[Self]; 3] =
            [&[Self::Time, Self::Millis], &[Self::Url, Self::Request, Self::Path], &[Self::Bytes, Self::Length]];
        self == other || groups.iter().any(|group| group[0] == self && group.contains(&other))
    }
}

impl Record {
    pub(super) fn clear(&mut self) {
        self.text.clear();
        self.cells = [None; FIELDS];
    }

    pub(super) fn set(&mut self, field: Field, value: &str) {
        self.offer(Column { field, rank: 0 }, value);
    }

    /// An empty value or `-` says that the line has the field, and yields to any other value.
    pub(super) fn offer(&mut self, Column { field, rank }: Column, value: &str) {
        let (value, rank) = match value.trim_ascii() {
            "" | "-" => ("", u8::MAX),
            value => (value, rank),
        };
        let cell = &mut self.cells[field as usize];
        if cell.is_none_or(|cell| rank < cell.rank) {
            let start = self.text.len() as u32;
            self.text.push_str(value);
            *cell = Some(Cell { start, end: self.text.len() as u32, rank });
        }
    }

    /// Whether the line has the field, with a value or not.
    pub(super) fn has(&self, field: Field) -> bool {
        self.cells[field as usize].is_some()
    }

    #[inline]
    pub(super) fn get(&self, field: Field) -> Option<&str> {
        let cell = self.cells[field as usize].filter(|cell| cell.end > cell.start)?;
        Some(&self.text[cell.start as usize..cell.end as usize])
    }
}

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
