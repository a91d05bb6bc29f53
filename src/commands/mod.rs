pub(crate) mod demo;
pub(crate) mod inspect;
pub(crate) mod lab;
pub(crate) mod origin;
pub(crate) mod play;
pub(crate) mod proxy;
pub(crate) mod replay;
pub(crate) mod report;
