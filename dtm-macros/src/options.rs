//! The options of `#[transactional]`.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Error, Expr, ExprLit, Ident, Lit, LitStr, Path, Result};

const PROPAGATIONS: [(&str, &str); 7] = [
    ("required", "Required"),
    ("requires_new", "RequiresNew"),
    ("nested", "Nested"),
    ("mandatory", "Mandatory"),
    ("supports", "Supports"),
    ("not_supported", "NotSupported"),
    ("never", "Never"),
];

const ISOLATIONS: [(&str, &str); 4] = [
    ("read_uncommitted", "ReadUncommitted"),
    ("read_committed", "ReadCommitted"),
    ("repeatable_read", "RepeatableRead"),
    ("serializable", "Serializable"),
];

pub enum Isolation {
    /// A variant of `dtm_core::Isolation`.
    Named(Ident),
    Computed(Box<Expr>),
}

#[derive(Default)]
pub struct Options {
    pub propagation: Option<Ident>,
    pub node: Option<Expr>,
    pub timeout: Option<TokenStream>,
    pub class: Option<Expr>,
    pub isolation: Option<Isolation>,
    /// Where it was written.
    pub read_only: Option<Span>,
    /// Where it was written.
    pub no_wait: Option<Span>,
    pub map_err: Option<Expr>,
    pub retries: Option<Expr>,
    pub core: Option<Path>,
}

impl Options {
    pub fn parse(tokens: TokenStream) -> Result<Self> {
        let mut options = Self::default();
        syn::meta::parser(|meta| options.read(&meta)).parse2(tokens)?;
        let begins = options
            .propagation
            .as_ref()
            .is_none_or(|p| p == "Required" || p == "RequiresNew" || p == "Nested");
        let given = [&options.node, &options.class, &options.retries];
        let unused = given.into_iter().flatten().map(Spanned::span).next();
        let may_join =
            options.propagation.as_ref().is_none_or(|p| p != "NotSupported" && p != "Never");
        let isolation = options.isolation.as_ref().filter(|_| !may_join).map(Isolation::span);
        let timeout = options.timeout.as_ref().map(Spanned::span);
        match unused.or(timeout).or(options.read_only).or(options.no_wait).or(isolation) {
            Some(span) if !begins => Err(Error::new(
                span,
                "this propagation never begins a transaction, so the option would do nothing; \
                 remove it, or use `required` or `requires_new`",
            )),
            _ => Ok(options),
        }
    }

    fn read(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let key = meta.path.get_ident().map(Ident::to_string).unwrap_or_default();
        match key.as_str() {
            "node" => set(&mut self.node, meta.value()?.parse()?, meta),
            "class" => set(&mut self.class, meta.value()?.parse()?, meta),
            "retries" => set(&mut self.retries, meta.value()?.parse()?, meta),
            "isolation" => set(&mut self.isolation, Isolation::of(meta.value()?.parse()?)?, meta),
            "read_only" => set(&mut self.read_only, meta.path.span(), meta),
            "no_wait" => set(&mut self.no_wait, meta.path.span(), meta),
            "map_err" => set(&mut self.map_err, meta.value()?.parse()?, meta),
            "crate" => set(&mut self.core, meta.value()?.parse()?, meta),
            "timeout" => set(&mut self.timeout, timeout(meta.value()?.parse()?)?, meta),
            "propagation" => {
                let value = meta.value()?;
                let name: Ident = if value.peek(LitStr) {
                    value.parse::<LitStr>()?.parse()?
                } else {
                    value.parse()?
                };
                let variant = propagation(&name.to_string(), name.span())
                    .ok_or_else(|| Error::new(name.span(), format!("use one of {}", names())))?;
                set(&mut self.propagation, variant, meta)
            }
            other => match propagation(other, meta.path.span()) {
                Some(variant) => set(&mut self.propagation, variant, meta),
                None => Err(meta.error(format!(
                    "unknown option; use `node`, `timeout`, `class`, `retries`, `isolation`, \
                     `read_only`, `no_wait`, `map_err`, or one of {}",
                    names()
                ))),
            },
        }
    }
}

impl Isolation {
    fn of(value: Expr) -> Result<Self> {
        let Expr::Lit(ExprLit { lit, .. }) = &value else {
            return Ok(Self::Computed(value.into()));
        };
        let text = match lit {
            Lit::Str(text) => text.value().to_lowercase().replace([' ', '-'], "_"),
            _ => String::new(),
        };
        let known = ISOLATIONS.iter().find(|(name, _)| *name == text);
        known.map(|(_, variant)| Self::Named(Ident::new(variant, lit.span()))).ok_or_else(|| {
            let names = ISOLATIONS.map(|(name, _)| format!("\"{name}\"")).join(", ");
            Error::new(lit.span(), format!("use one of {names}"))
        })
    }

    fn span(&self) -> Span {
        match self {
            Self::Named(variant) => variant.span(),
            Self::Computed(value) => value.span(),
        }
    }
}

pub fn set<T>(slot: &mut Option<T>, value: T, meta: &ParseNestedMeta<'_>) -> Result<()> {
    match slot.replace(value) {
        None => Ok(()),
        Some(_) => Err(Error::new_spanned(&meta.path, "this is set twice; keep one")),
    }
}

fn propagation(name: &str, span: Span) -> Option<Ident> {
    PROPAGATIONS.iter().find(|(known, _)| *known == name).map(|(_, it)| Ident::new(it, span))
}

fn names() -> String {
    PROPAGATIONS.map(|(name, _)| format!("`{name}`")).join(", ")
}

/// An expression of the type `Option<Duration>`.
fn timeout(value: Expr) -> Result<TokenStream> {
    let advice = "write a duration such as \"2s\" or \"500ms\", or \"none\"";
    match &value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) if text.value() == "none" => {
            Ok(quote!(::core::option::Option::None))
        }
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => {
            let duration = humantime::parse_duration(&text.value())
                .map_err(|_| Error::new(text.span(), advice))?;
            let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
            Ok(quote!(::core::option::Option::Some(::core::time::Duration::new(#seconds, #nanos))))
        }
        Expr::Lit(_) => Err(Error::new_spanned(value, advice)),
        _ => Ok(quote!(::core::convert::Into::into(#value))),
    }
}
