//! Parameters that have been encoded, so that their statement borrows nothing from its caller.

use bytes::BytesMut;
use deadpool_postgres::tokio_postgres::types::{
    BorrowToSql, Format, IsNull, ToSql, Type, to_sql_checked,
};
use dtm_core::BoxError;
use parking_lot::Mutex;

/// A failure to encode is kept too, so that the library reports it as it always does.
pub(super) struct Encoded {
    value: Mutex<Option<Result<(IsNull, BytesMut), BoxError>>>,
    format: Format,
}

impl Encoded {
    pub fn new(param: impl BorrowToSql, of: &Type) -> Self {
        let (param, mut bytes) = (param.borrow_to_sql(), BytesMut::new());
        let value = param.to_sql_checked(of, &mut bytes).map(|is_null| (is_null, bytes));
        Self { value: Mutex::new(Some(value)), format: param.encode_format(of) }
    }

    /// The library refuses any that `types` has no place for.
    pub fn all(params: impl IntoIterator<Item: BorrowToSql>, types: &[Type]) -> Vec<Self> {
        let types = types.iter().chain(std::iter::repeat(&Type::UNKNOWN));
        params.into_iter().zip(types).map(|(param, of)| Self::new(param, of)).collect()
    }

    pub fn typed(params: impl IntoIterator<Item = (impl BorrowToSql, Type)>) -> Vec<(Self, Type)> {
        params.into_iter().map(|(param, of)| (Self::new(param, &of), of)).collect()
    }

    pub fn as_param(&self) -> &(dyn ToSql + Sync) {
        self
    }
}

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let (is_null, bytes) = self.value.lock().take().ok_or("it was sent twice")??;
        out.extend_from_slice(&bytes);
        Ok(is_null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        self.format
    }

    to_sql_checked!();
}

impl std::fmt::Debug for Encoded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Encoded").finish_non_exhaustive()
    }
}
