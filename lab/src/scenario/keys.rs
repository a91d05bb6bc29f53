//! A scenario's keys and their values as text, each with the line or flag that gave it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::LazyLock;

use riffle_proxy::config::Plan;
use serde::de::DeserializeOwned;
use serde::de::value::MapDeserializer;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::ScenarioError;
use super::setting::{Setting, canonical};
use super::source::Source;
use super::spelling::nearest;
use super::value::{Text, Value};

/// The keys that the lab defines. `node`, `link` and `event` are lists of tables, whose keys are kept as `node.1.name`
/// and so on.
const OWN_KEYS: &str = "version \
    topology.shape topology.routers topology.fanout topology.levels topology.attach topology.seed topology.paths \
    topology.origins topology.edges topology.siblings \
    node.name node.viewers node.capacity link.between link.rate link.delay \
    links.rate links.delay links.forwarding \
    access.rate access.delay access.trace access.pattern access.period access.low access.spread \
    access.variation access.memory access.fade_share access.fade_for access.fade_to access.seed \
    cache.omega cache.capacity cache.epsilon cache.shares cache.edge_shares cache.at cache.eviction cache.ttl \
    cache.without \
    assist.groups assist.caches assist.for assist.high_from assist.window \
    catalogue.titles catalogue.segments catalogue.segment_duration catalogue.bitrates catalogue.sizes catalogue.dir \
    catalogue.scales catalogue.layered \
    demand.viewers demand.zipf demand.arrivals demand.interval demand.keep_watching demand.leave_after \
    demand.seek_every demand.shift_every demand.shift_share demand.complete demand.premiere_at \
    demand.premiere_share demand.premiere_spread \
    players.abr players.prebuffer players.cmsd \
    plan.model plan.learn plan.episodes plan.preload \
    run.policies run.baseline run.engine run.runs run.seed run.warm_up run.duration run.speed \
    event.at event.for event.fail event.cut event.link event.rate";
/// The keys of a proxy's `[plan]` that the lab sets itself, or reads with a meaning of its own.
const NOT_FROM_PROXY: [&str; 6] = ["secret", "secret_file", "peer_timeout", "speed", "model", "learn"];
/// Every key of a scenario.
pub(super) static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    OWN_KEYS.split(' ').map(str::to_owned).chain(proxy_plan_keys().map(|key| format!("plan.{key}"))).collect()
});
const LISTS: [&str; 3] = ["node", "link", "event"];
/// Keys under this take the place of the file's others in the engines with real proxies.
const ON_SOCKETS: &str = "on_sockets.";

pub(super) struct Keys<'a> {
    source: &'a Source,
    line_starts: Vec<usize>,
    given: BTreeMap<String, Given>,
}

struct Given {
    items: Vec<String>,
    place: Place,
    read: Cell<bool>,
}

enum Place {
    Line(usize),
    Flag(String),
}

/// The keys of one table.
#[derive(Clone)]
pub(super) struct Table<'a> {
    keys: &'a Keys<'a>,
    prefix: String,
}

pub(super) type Read<T> = Result<T, ScenarioError>;

impl<'a> Keys<'a> {
    pub(super) fn new(source: &'a Source, settings: &[Setting]) -> Read<Self> {
        let line_starts = [0].into_iter().chain(source.text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let mut keys = Self { source, line_starts, given: BTreeMap::new() };
        let document = DeTable::parse(&source.text)
            .map_err(|error| keys.blame(&keys.line(error.span().map_or(0, |span| span.start)), error.message()))?;
        keys.take_table("", document.get_ref())?;
        for setting in settings {
            let place = Place::Flag(setting.flag.clone());
            keys.check_name(&setting.key, &place)?;
            keys.given.insert(setting.key.clone(), Given { items: setting.items(), place, read: Cell::new(false) });
        }
        let is_simulated =
            keys.given.get("run.engine").is_some_and(|engine| engine.items.iter().any(|name| canonical(name) == "sim"));
        let own: Vec<_> = keys.given.extract_if(.., |key, _| key.starts_with(ON_SOCKETS)).collect();
        for (key, given) in own.into_iter().filter(|_| !is_simulated) {
            let key = &key[ON_SOCKETS.len()..];
            if settings.iter().all(|setting| setting.key != key) {
                keys.given.insert(key.to_owned(), given);
            }
        }
        Ok(keys)
    }

    /// The table of this name; the empty name is the top of the file.
    pub(super) fn table(&self, name: &str) -> Table<'_> {
        Table { keys: self, prefix: if name.is_empty() { String::new() } else { format!("{name}.") } }
    }

    /// The tables of a list, in order.
    pub(super) fn tables(&self, name: &str) -> impl Iterator<Item = Table<'_>> {
        let name = name.to_owned();
        (1..).map(move |number| self.table(&format!("{name}.{number}"))).take_while(|table| table.first().is_some())
    }

    /// Refuses a key that nothing has read, unless it is in the file and a flag has changed its table.
    pub(super) fn check_all_read(&self) -> Read<()> {
        let is_flag = |given: &Given| matches!(given.place, Place::Flag(_));
        let overridden = |key: &str| {
            let table = self.table(key.rsplit_once('.').unwrap_or_default().0);
            table.all().any(is_flag)
        };
        match self.given.iter().find(|(key, given)| !given.read.get() && (is_flag(given) || !overridden(key))) {
            Some((key, given)) => {
                Err(self.blame(&given.place, format_args!("{key} has no effect with the other keys as they are")))
            }
            None => Ok(()),
        }
    }

    fn take_table(&mut self, prefix: &str, table: &DeTable<'_>) -> Read<()> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in entries {
            let (key, place) = (format!("{prefix}{}", canonical(name.get_ref())), self.line(name.span().start));
            let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
            let tables: Vec<_> = items.iter().filter_map(|item| item.get_ref().as_table()).collect();
            if !tables.is_empty() && ["", ON_SOCKETS].contains(&prefix) {
                for (number, table) in (1..).zip(tables) {
                    let listed = LISTS.contains(&&key[prefix.len()..]);
                    self.take_table(&if listed { format!("{key}.{number}.") } else { format!("{key}.") }, table)?;
                }
                continue;
            }
            self.check_name(&key, &place)?;
            let items = items.iter().map(text_of).collect::<Option<_>>();
            let items =
                items.ok_or_else(|| self.blame(&place, format_args!("{key} takes a number, a text or a list")))?;
            if let Some(twin) = self.given.insert(key.clone(), Given { items, place, read: Cell::new(false) }) {
                return Err(self.blame(&twin.place, format_args!("{key} is given twice")));
            }
        }
        Ok(())
    }

    fn check_name(&self, key: &str, place: &Place) -> Read<()> {
        let plain = key
            .strip_prefix(ON_SOCKETS)
            .unwrap_or(key)
            .split('.')
            .filter(|part| part.parse::<usize>().is_err())
            .collect::<Vec<_>>()
            .join(".");
        if KEYS.contains(&plain) {
            return Ok(());
        }
        let meant = nearest(&plain, KEYS.iter().map(String::as_str));
        Err(self.blame(place, format_args!("unknown key {plain}; the nearest is {meant}")))
    }

    fn line(&self, offset: usize) -> Place {
        Place::Line(self.line_starts.partition_point(|start| *start <= offset))
    }

    fn blame(&self, place: &Place, cause: impl Display) -> ScenarioError {
        match place {
            Place::Line(line) => ScenarioError::new(format_args!("{}: line {line}: {cause}", self.source.name)),
            Place::Flag(flag) => ScenarioError::new(format_args!("{flag}: {cause}")),
        }
    }
}

impl<'a> Table<'a> {
    pub(super) fn get<T: Value>(&self, key: &str) -> Read<Option<T>> {
        match self.list(key)? {
            Some(items) if items.len() > 1 => Err(self.error(key, "give one value, not a list")),
            items => Ok(items.and_then(|mut items| items.pop())),
        }
    }

    /// Reads these keys into the fields of a serde type. Its other fields keep their defaults.
    pub(super) fn deserialize<T: DeserializeOwned>(&self, keys: impl Iterator<Item = &'static str>) -> Read<T> {
        let read = |entries: &[(&str, Text)]| T::deserialize(MapDeserializer::new(entries.iter().cloned()));
        let mut entries = Vec::new();
        for key in keys {
            if let Some(text) = self.get(key)? {
                entries.push((key, Text(text)));
                // Serde's errors name no key, so each is tried as it is added.
                read(&entries).map_err(|cause| self.error(key, cause))?;
            }
        }
        read(&entries).map_err(|cause| self.error("", cause))
    }

    pub(super) fn required<T: Value>(&self, key: &str) -> Read<T> {
        self.get(key)?.ok_or_else(|| self.error(key, "this key is needed here"))
    }

    pub(super) fn within<T: Value + PartialOrd>(&self, key: &str, range: RangeInclusive<T>) -> Read<Option<T>> {
        match self.get(key)? {
            Some(value) if !range.contains(&value) => {
                Err(self.error(key, format_args!("it must be from {} to {}", range.start().show(), range.end().show())))
            }
            value => Ok(value),
        }
    }

    /// One value stands for a list of one.
    pub(super) fn list<T: Value>(&self, key: &str) -> Read<Option<Vec<T>>> {
        let Some(given) = self.given(key) else { return Ok(None) };
        given.read.set(true);
        if given.items.is_empty() {
            return Err(self.error(key, "the list is empty"));
        }
        given.items.iter().map(|item| T::read(item.trim()).map(Some).map_err(|cause| self.error(key, cause))).collect()
    }

    /// The value that one of these words stands for.
    pub(super) fn choice<T: Copy + Debug>(&self, key: &str, words: &[(&str, T)]) -> Read<Option<T>> {
        let Some(word) = self.get::<String>(key)? else { return Ok(None) };
        let found = words.iter().find(|(known, _)| canonical(known) == canonical(&word));
        let known = || words.iter().map(|(known, _)| *known).collect::<Vec<_>>().join(", ");
        found
            .map(|(_, value)| Some(*value))
            .ok_or_else(|| self.error(key, format_args!("{word:?} is not one of {}", known())))
    }

    /// A path in the file is taken from the file's folder, and one in a flag from the working folder.
    pub(super) fn path(&self, key: &str) -> Read<PathBuf> {
        let path: String = self.required(key)?;
        Ok(if self.is_from_flag(key) { path.into() } else { self.keys.source.resolve(&path) })
    }

    /// Which of these keys, that exclude each other, is given. A flag wins over the file.
    pub(super) fn one_of(&self, keys: &[&'static str]) -> Read<Option<&'static str>> {
        let by_flag = keys.iter().any(|key| self.is_from_flag(key));
        let mut given = keys.iter().filter(|key| self.given(key).is_some() && self.is_from_flag(key) == by_flag);
        match (given.next(), given.next()) {
            (Some(first), Some(second)) => Err(self.error(second, format_args!("give either this or {first}"))),
            (first, _) => Ok(first.copied()),
        }
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.given(key).is_some()
    }

    /// Blames the key, or its table if it is not given.
    pub(super) fn error(&self, key: &str, cause: impl Display) -> ScenarioError {
        let cause = format!("{}{key}: {cause}", self.prefix);
        match self.given(key).or_else(|| self.first()) {
            Some(given) => self.keys.blame(&given.place, cause),
            None => ScenarioError::new(format_args!("{}: {cause}", self.keys.source.name)),
        }
    }

    fn is_from_flag(&self, key: &str) -> bool {
        self.given(key).is_some_and(|given| matches!(given.place, Place::Flag(_)))
    }

    fn given(&self, key: &str) -> Option<&'a Given> {
        self.keys.given.get(&format!("{}{key}", self.prefix))
    }

    fn first(&self) -> Option<&Given> {
        self.all().min_by_key(|given| if let Place::Line(line) = given.place { line } else { 0 })
    }

    fn all(&self) -> impl Iterator<Item = &Given> {
        let from_here = self.keys.given.range(self.prefix.clone()..);
        from_here.take_while(|(key, _)| key.starts_with(&self.prefix)).map(|(_, given)| given)
    }
}

/// The keys that a scenario's `[plan]` shares with a proxy's.
pub(super) fn proxy_plan_keys() -> impl Iterator<Item = &'static str> {
    static FIELDS: LazyLock<serde_json::Value> = LazyLock::new(|| serde_json::json!(Plan::default()));
    let fields = FIELDS.as_object().expect("a struct is serialised as an object");
    fields.keys().map(String::as_str).filter(|key| !NOT_FROM_PROXY.contains(key))
}

fn text_of(value: &Spanned<DeValue<'_>>) -> Option<String> {
    match value.get_ref() {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}
