//! What would make the system refuse a rename or a removal, which must be known before the vote.

use std::io;

use cap_std::fs::Dir;
use dtm_core::BoxError;
use rustix::fs::{Access, AtFlags, accessat};

/// Fails unless `folder` can give up `file`, and take a file from the folder `source`.
pub(super) fn check(
    root: &Dir,
    folder: &str,
    file: Option<&str>,
    source: Option<&str>,
) -> Result<(), BoxError> {
    let wanted = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
    accessat(root, folder, wanted, AtFlags::EACCESS)
        .map_err(|error| format!("its folder cannot be written: {error}"))?;
    let mount = mount_of(root, folder)?;
    if let Some(file) = file
        && mount_of(root, file)? != mount
    {
        return Err("it is mounted by itself, so it cannot be replaced; mount its folder".into());
    }
    if let Some(source) = source
        && mount_of(root, source)? != mount
    {
        let why = "its folder is on another mount than `.dtm`, and no rename crosses mounts; \
                   declare that mount as a store of its own";
        return Err(why.into());
    }
    Ok(())
}

/// A bind mount has the device of its source, so only the mount's own id tells it apart.
#[cfg(target_os = "linux")]
fn mount_of(root: &Dir, path: &str) -> io::Result<Option<u64>> {
    use rustix::fs::{StatxFlags, statx};

    match statx(root, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MNT_ID) {
        // Linux gives the id from 5.8 on.
        Ok(found) => {
            Ok((found.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(found.stx_mnt_id))
        }
        Err(rustix::io::Errno::NOSYS) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[cfg(not(target_os = "linux"))]
fn mount_of(_: &Dir, _: &str) -> io::Result<Option<u64>> {
    Ok(None)
}
