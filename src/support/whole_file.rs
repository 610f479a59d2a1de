//! Reads a file of bounded size, and replaces one whole or not at all, even across a power cut.

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

/// The ending of a file that is still being written.
pub const DRAFT: &str = "new";

/// At most so many bytes of it, or `None` if there is none.
pub fn read(path: &Path, most: u64) -> io::Result<Option<Vec<u8>>> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        // Opening a pipe would wait for ever.
        Ok(metadata) if !metadata.is_file() => return Err(io::Error::other("it is no file")),
        other => other?,
    };
    let mut bytes = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

/// The file is never readable by more than `mode` allows.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    replace_with(path, mode, |_| bytes)
}

/// As [`replace`], with a content that depends on the metadata of the new file.
pub fn replace_with<T: AsRef<[u8]>>(
    path: &Path,
    mode: u32,
    content: impl FnOnce(&Metadata) -> T,
) -> io::Result<()> {
    let draft = path.with_added_extension(DRAFT);
    // What is there may be a link, or have another owner or mode.
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
    file.write_all(content(&file.metadata()?).as_ref())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_in_the_drafts_place_is_not_followed() {
        let folder = tempfile::tempdir().unwrap();
        let (file, elsewhere) = (folder.path().join("file"), folder.path().join("elsewhere"));
        std::os::unix::fs::symlink(&elsewhere, file.with_added_extension(DRAFT)).unwrap();
        replace(&file, b"whole", 0o600).unwrap();
        assert_eq!((fs::read(file).unwrap(), elsewhere.exists()), (b"whole".to_vec(), false));
    }
}
