//! `#[derive(Participant)]`.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{Attribute, Data, DeriveInput, Error, Ident, LitStr, Path, Result, Type, parse_quote};

use crate::options::set;

#[derive(Default)]
struct Options {
    name: Option<TokenStream>,
    state: Option<Type>,
    volatile: Option<()>,
    decider: Option<()>,
    events: Option<Vec<Ident>>,
    core: Option<Path>,
}

pub fn expand(item: TokenStream) -> Result<TokenStream> {
    let input: DeriveInput = syn::parse2(item)?;
    let mut options = Options::default();
    for attribute in ours(&input.attrs) {
        attribute.parse_nested_meta(|meta| options.read(&meta))?;
    }
    if let Data::Struct(data) = &input.data {
        for (field, member) in data.fields.iter().zip(data.fields.members()) {
            for attribute in ours(&field.attrs) {
                attribute.parse_nested_meta(|meta| {
                    if !meta.path.is_ident("name") {
                        return Err(meta.error("on a field, write only `#[participant(name)]`"));
                    }
                    let name = quote_spanned!(field.ty.span()=> ::core::convert::AsRef::<str>::as_ref(&self.#member));
                    set(&mut options.name, name, &meta)
                })?;
            }
        }
    }

    let ident = &input.ident;
    let name = match options.name {
        Some(name) => name,
        None => checked(&LitStr::new(&ident.to_string(), ident.span()))?,
    };
    let core = options.core.unwrap_or_else(crate::core_path);
    let state = options.state.unwrap_or_else(|| parse_quote!(()));
    let (volatile, decider) = (options.volatile.is_some(), options.decider.is_some());
    let events = match options.events {
        Some(events) => quote!(#core::rm::Events::NONE #(| #core::rm::Events::#events)*),
        None => quote!(::core::default::Default::default()),
    };
    let (generics, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        impl #generics #core::rm::Participant for #ident #arguments #bounds {
            type State = #state;

            fn name(&self) -> &str {
                #name
            }

            fn is_volatile(&self) -> bool {
                #volatile
            }

            fn is_decider(&self) -> bool {
                #decider
            }

            fn events(&self) -> #core::rm::Events {
                #events
            }
        }
    })
}

impl Options {
    fn read(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        match meta.path.get_ident().map(Ident::to_string).as_deref() {
            Some("name") => set(&mut self.name, checked(&meta.value()?.parse()?)?, meta),
            Some("state") => set(&mut self.state, meta.value()?.parse()?, meta),
            Some("crate") => set(&mut self.core, meta.value()?.parse()?, meta),
            Some("volatile") => set(&mut self.volatile, (), meta),
            Some("decider") => set(&mut self.decider, (), meta),
            Some("events") => {
                let mut events = Vec::new();
                meta.parse_nested_meta(|event| {
                    let known = ["prepare", "commit", "abort", "started"];
                    let name =
                        known.iter().find(|name| event.path.is_ident(name)).ok_or_else(|| {
                            event.error(
                                "unknown event; use `prepare`, `commit`, `abort` or `started`",
                            )
                        })?;
                    events.push(format_ident!("{}", name.to_uppercase()));
                    Ok(())
                })?;
                set(&mut self.events, events, meta)
            }
            _ => Err(meta
                .error("unknown option; use `name`, `state`, `volatile`, `decider` or `events`")),
        }
    }
}

fn ours(attributes: &[Attribute]) -> impl Iterator<Item = &Attribute> {
    attributes.iter().filter(|attribute| attribute.path().is_ident("participant"))
}

fn checked(name: &LitStr) -> Result<TokenStream> {
    let text = name.value();
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=32).contains(&text.len()) && text.bytes().all(allowed) {
        return Ok(quote!(#name));
    }
    let rule =
        "a manager's name is 1 to 32 characters of A-Za-z0-9._-; set one with `name = \"..\"`";
    Err(Error::new(name.span(), rule))
}
