//! Reading the configuration, and the token that it points to.

use std::path::Path;

use riffle_dash::ByteSize;
use riffle_net::file::{FileError, read_text};

use super::{Admin, Config};

const MAX_FILE: ByteSize = ByteSize::mib(1);

impl Config {
    /// Reads a TOML file. Relative paths in it are taken from the file's folder.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = riffle_net::settings::read(path)?;
        let log = config.access_log.as_mut().filter(|log| log.as_os_str() != "-");
        let paths = [log, config.cache.dir.as_mut(), config.admin.token_file.as_mut()].into_iter().flatten();
        let plan = [&mut config.plan.secret_file, &mut config.plan.model, &mut config.plan.learn].into_iter().flatten();
        let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
        for relative in
            paths.chain(plan).chain(tls).chain(config.origins.iter_mut().filter_map(|origin| origin.ca_file.as_mut()))
        {
            *relative = path.with_file_name("").join(&relative);
        }
        Ok(config)
    }
}

impl Admin {
    pub(crate) fn read_token(&self) -> Result<Option<String>, FileError> {
        let Some(path) = &self.token_file else { return Ok(self.token.clone()) };
        match read_text(path, MAX_FILE)?.trim() {
            "" => Err(FileError::new(path, "the token file is empty")),
            token => Ok(Some(token.to_owned())),
        }
    }
}
