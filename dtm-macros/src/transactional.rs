//! Rewrites a function's body into a loop over attempts.
//!
//! The body stays inline, as an async block, because an async closure would fail the `Send` check.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::visit::Visit;
use syn::visit_mut::VisitMut;
use syn::{Block, Error, Expr, FnArg, Ident, ItemFn, Pat, PatIdent, Result, ReturnType};
use syn::{Stmt, Type, parse_quote};

use crate::options::{Isolation, Options};

pub fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let options = Options::parse(options)?;
    let mut function: ItemFn = syn::parse2(item).map_err(|error| {
        Error::new(error.span(), "`#[transactional]` goes on an `async fn` that has a body")
    })?;
    let name = function.sig.ident.to_string();
    let mut owned = Bindings::default();
    for argument in &function.sig.inputs {
        if let FnArg::Typed(argument) = argument {
            owned.add(&argument.pat, &argument.ty);
        }
    }

    if function.sig.asyncness.is_some() {
        let ReturnType::Type(_, returns) = &function.sig.output else {
            let why = "a `#[transactional]` function must return a `Result`, to report an abort";
            return Err(Error::new_spanned(&function.sig.ident, why));
        };
        let (call, attempts) = rewrite(&options, &name, returns, &owned, &function.block);
        function.block = parse_quote!({ #call #attempts });
    } else if !rewrite_async_trait(&options, &name, &mut owned, &mut function.block) {
        let why = "a `#[transactional]` function must be `async` and return a `Result`";
        return Err(Error::new_spanned(function.sig.fn_token, why));
    }
    Ok(function.into_token_stream())
}

/// `#[async_trait]` has already made the body `Box::pin(async move { ..; let __ret: T = {..}; .. })`,
/// where the first statements move `self` and the arguments in.
fn rewrite_async_trait(
    options: &Options,
    name: &str,
    owned: &mut Bindings,
    body: &mut Block,
) -> bool {
    let Some(Stmt::Expr(Expr::Call(pin), None)) = body.stmts.last_mut() else { return false };
    let Some(Expr::Async(inner)) = pin.args.first_mut() else { return false };
    let mut patterns = Vec::new();
    for statement in &mut inner.block.stmts {
        let Stmt::Local(local) = statement else { continue };
        let Some(init) = &mut local.init else { continue };
        match &local.pat {
            Pat::Type(typed) if matches!(&*typed.pat, Pat::Ident(it) if it.ident == "__ret") => {
                // It renames an argument that is a pattern, and takes it apart in a statement.
                patterns.iter().for_each(|pattern| owned.visit_pat(pattern));
                let block = match &*init.expr {
                    Expr::Block(written) => written.block.clone(),
                    other => parse_quote!({ #other }),
                };
                let (call, attempts) = rewrite(options, name, &typed.ty, owned, &block);
                *init.expr = parse_quote!({ #attempts });
                inner.block.stmts.insert(0, parse_quote!(#call));
                return true;
            }
            Pat::Ident(_) => {}
            pattern => patterns.push(pattern.clone()),
        }
    }
    false
}

/// The statement that reads the options, and the expression that runs the attempts.
fn rewrite(
    options: &Options,
    name: &str,
    returns: &Type,
    owned: &Bindings,
    body: &Block,
) -> (TokenStream, TokenStream) {
    let core = options.core.clone().unwrap_or_else(crate::core_path);
    let internal = quote!(#core::internal::macros);
    let [call, attempt, result, error, failure] = ["call", "attempt", "result", "error", "failure"]
        .map(|name| Ident::new(&format!("__dtm_{name}"), Span::mixed_site()));
    let some = |value: Option<TokenStream>| match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    };
    let propagation = options.propagation.clone().unwrap_or_else(|| parse_quote!(Required));
    let node = some(
        options
            .node
            .as_ref()
            .map(|node| quote!(<#core::Node as ::core::clone::Clone>::clone(&#node))),
    );
    let class =
        some(options.class.as_ref().map(|it| quote!(::std::string::ToString::to_string(&#it))));
    let timeout = some(options.timeout.clone());
    let isolation = some(options.isolation.as_ref().map(|isolation| match isolation {
        Isolation::Named(variant) => quote!(#core::Isolation::#variant),
        Isolation::Computed(value) => value.to_token_stream(),
    }));
    let read_only = options.read_only.is_some();
    let retries = options.retries.clone().unwrap_or_else(|| parse_quote!(0));
    let declare = quote! {
        let mut #call = #internal::Invocation {
            function: #name,
            propagation: #internal::Propagation::#propagation,
            node: #node,
            timeout: #timeout,
            class: #class,
            isolation: #isolation,
            read_only: #read_only,
            retries: #retries,
            retried: 0,
            began: false,
        };
    };

    let span = returns.span();
    let mut returns = returns.clone();
    InferImplTrait.visit_type_mut(&mut returns);
    let returned = match options.map_err {
        Some(_) => quote_spanned!(span=> <#returns as #core::internal::macros::ReturnsAny>),
        None => quote_spanned!(span=> <#returns as #core::internal::macros::Returns>),
    };
    let (convert, no_wait) = (options.map_err.iter(), options.no_wait.is_some());
    let fail = quote!(#returned::fail(#error #(, #convert)*));
    // Without retries no path repeats, so the body may consume its arguments.
    let (clones, again): (Vec<_>, _) = match options.retries {
        Some(_) => {
            let again = |retryable| quote!(if #call.retry(#retryable).await { continue; });
            let again = [quote!(#error.is_retryable()), quote!(#failure.retryable)].map(again);
            (owned.0.iter().map(clone_of).collect(), again)
        }
        None => Default::default(),
    };
    let [again_after_abort, again_after_error] = again;
    let mut loans = Loans::default();
    loans.visit_block(body);
    let blindness = loans.first.filter(|_| options.retries.is_some()).map(|loan| {
        let check = Ident::new("retries_with_conn", loan);
        quote!((&&&&&&#internal::Probe::of(&#error)).sight().#check();)
    });
    // In their own braces, a one-line body's statements would be reported as needing none.
    let statements = &body.stmts;
    let attempts = quote! {
        #[allow(clippy::never_loop)]
        loop {
            let #attempt = match #call.begin().await {
                ::core::result::Result::Ok(#attempt) => #attempt,
                ::core::result::Result::Err(#error) => break #fail,
            };
            #(#clones)*
            let #result = #attempt.scope(async {
                if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#returns> {
                    return #result;
                }
                #(#statements)*
            });
            match #returned::split(#result.await) {
                ::core::result::Result::Ok(#result) => match #attempt.succeed(#no_wait).await {
                    ::core::result::Result::Ok(()) => break #returned::join(::core::result::Result::Ok(#result)),
                    ::core::result::Result::Err(#error) => {
                        #again_after_abort
                        break #fail;
                    }
                },
                ::core::result::Result::Err(mut #error) => {
                    use #internal::Inspect as _;
                    let #failure = #attempt.diagnose((&&&&&&#internal::Probe::of(&#error)).view(&#error));
                    #call.warn_if_blind(&#failure);
                    #blindness
                    let #failure = #attempt.fail(#failure).await;
                    #again_after_error
                    if let ::core::option::Option::Some(#failure) = #failure.hidden {
                        #error = (&&&&&&#internal::Probe::of(&#error)).combine(#error, #failure);
                    }
                    break #returned::join(::core::result::Result::Err(#error));
                }
            }
        }
    };
    (declare, attempts)
}

fn clone_of(PatIdent { ident, mutability, .. }: &PatIdent) -> TokenStream {
    // Mentioning the original as mutable keeps its `mut` from being reported as unused.
    let original = quote_spanned!(ident.span()=> &*&#mutability #ident);
    quote_spanned! {ident.span()=>
        #[allow(clippy::borrow_deref_ref, clippy::deref_addrof)]
        let #mutability #ident = ::core::clone::Clone::clone(#original);
    }
}

/// The names that arguments bind by value.
#[derive(Default)]
struct Bindings(Vec<PatIdent>);

impl Bindings {
    fn add(&mut self, pattern: &Pat, kind: &Type) {
        match kind {
            Type::Group(group) => self.add(pattern, &group.elem),
            Type::Reference(_) => {}
            _ => self.visit_pat(pattern),
        }
    }
}

impl Visit<'_> for Bindings {
    fn visit_pat_ident(&mut self, binding: &PatIdent) {
        if binding.by_ref.is_none() && !binding.ident.to_string().starts_with("__arg") {
            self.0.push(binding.clone());
        }
    }
}

/// Where a body borrows a store's connection.
#[derive(Default)]
struct Loans {
    first: Option<Span>,
}

impl Visit<'_> for Loans {
    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        if call.method == "conn" && !call.args.is_empty() {
            self.first.get_or_insert(call.method.span());
        }
        syn::visit::visit_expr_method_call(self, call);
    }
}

/// `impl Trait` may not be written where the expansion names the return type, so it is inferred.
struct InferImplTrait;

impl VisitMut for InferImplTrait {
    fn visit_type_mut(&mut self, kind: &mut Type) {
        match kind {
            Type::ImplTrait(_) => *kind = parse_quote!(_),
            _ => syn::visit_mut::visit_type_mut(self, kind),
        }
    }
}
