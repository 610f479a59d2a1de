//! The routes. Every asset is in the binary, since plants have no internet.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::{DefaultBodyLimit, State, WebSocketUpgrade},
    http::{StatusCode, header},
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::json;
use tokio::task::spawn_blocking;

use super::{
    Site, describe,
    guard::{self, COOKIE, HttpError, Visitor},
    live, metrics,
};
use crate::{capture, config::Role, map, support::now};

const MAX_MESSAGE: usize = 32 * 1024;
/// Viewers leave these free, so that they cannot keep an operator from the stop.
const PAGES_FOR_OPERATORS: usize = 8;
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 13] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/link.js", SCRIPT, include_str!("assets/link.js")),
    ("/axes.js", SCRIPT, include_str!("assets/axes.js")),
    ("/groups.js", SCRIPT, include_str!("assets/groups.js")),
    ("/mishaps.js", SCRIPT, include_str!("assets/mishaps.js")),
    ("/parts.js", SCRIPT, include_str!("assets/parts.js")),
    ("/presets.js", SCRIPT, include_str!("assets/presets.js")),
    ("/plot.js", SCRIPT, include_str!("assets/plot.js")),
    ("/tables.js", SCRIPT, include_str!("assets/tables.js")),
];

type SiteState = State<Arc<Site>>;
type Who = Extension<Visitor>;
type Reply = Result<Response, HttpError>;

pub fn router(site: Arc<Site>) -> Router {
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }))
    });
    assets
        .route("/healthz", get(health))
        .route("/metrics", get(scrape))
        .route("/map.csv", get(map_csv))
        .route("/frames.pcapng", get(frames))
        .route("/page/session", get(session))
        .route("/page/login", post(log_in))
        .route("/page/logout", post(log_out))
        .route("/page/map", get(map_rows))
        .route("/page/live", get(open_page))
        .layer(DefaultBodyLimit::max(MAX_MESSAGE))
        .layer(middleware::from_fn_with_state(site.clone(), guard::check))
        .with_state(site)
}

async fn health(State(site): SiteState) -> (StatusCode, String) {
    let health = site.gateway.read().overview(now()).health(false);
    health.map_or_else(
        |words| (StatusCode::SERVICE_UNAVAILABLE, words + "\n"),
        |words| (StatusCode::OK, words + "\n"),
    )
}

async fn scrape(State(site): SiteState, Extension(visitor): Who) -> Reply {
    visitor.needs(&site, Role::Viewer, "read the metrics")?;
    let text = metrics::render(&site.gateway).map_err(broken)?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response())
}

async fn map_rows(State(site): SiteState, Extension(visitor): Who) -> Reply {
    visitor.needs(&site, Role::Viewer, "read the map")?;
    Ok(Json(map::rows(&site.gateway.latest_config(), None)).into_response())
}

async fn map_csv(State(site): SiteState, Extension(visitor): Who) -> Reply {
    visitor.needs(&site, Role::Viewer, "read the map")?;
    let text = map::to_csv(&map::rows(&site.gateway.latest_config(), None)).map_err(broken)?;
    Ok((
        [
            (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
            (header::CONTENT_DISPOSITION, "attachment; filename=\"axisgate-map.csv\""),
        ],
        text,
    )
        .into_response())
}

async fn frames(State(site): SiteState, Extension(visitor): Who) -> Reply {
    visitor.needs(&site, Role::Viewer, "read the frames")?;
    // One at a time, and not on this thread, which serves stops too.
    let turn = site.capturing.clone().lock_owned().await;
    let capture =
        spawn_blocking(move || (capture::latest(&site.gateway), drop(turn)).0).await.map_err(broken)?;
    let headers = [
        (header::CONTENT_TYPE, "application/x-pcapng"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"axisgate-frames.pcapng\""),
    ];
    Ok((headers, capture.map_err(broken)?).into_response())
}

async fn session(State(site): SiteState, Extension(visitor): Who) -> Response {
    let reloads = site.gateway.read().reloads();
    let plant = (visitor.role(&site) >= Role::Viewer).then(|| describe::plant(&site.gateway));
    let has_users = !site.gateway.latest_config().users.is_empty();
    Json(json!({ "reloads": reloads, "user": visitor.user_name(), "role": visitor.role(&site), "hasUsers": has_users, "takesPasswords": site.takes_passwords_from(visitor.address), "plant": plant })).into_response()
}

#[derive(serde::Deserialize)]
struct LoginForm {
    name: String,
    password: String,
}

async fn log_in(State(site): SiteState, Extension(visitor): Who, Json(login): Json<LoginForm>) -> Reply {
    let token = site.sessions.open(site.log_in(visitor.address, &login.name, &login.password).await?);
    let secure = if site.config.tls.is_some() { "; Secure" } else { "" };
    Ok([(header::SET_COOKIE, format!("{COOKIE}={token}; Path=/; HttpOnly; SameSite=Strict{secure}"))]
        .into_response())
}

async fn log_out(State(site): SiteState, Extension(visitor): Who) -> Response {
    visitor.token.iter().for_each(|token| site.sessions.close(token));
    [(header::SET_COOKIE, format!("{COOKIE}=; Path=/; Max-Age=0"))].into_response()
}

async fn open_page(State(site): SiteState, Extension(visitor): Who, upgrade: WebSocketUpgrade) -> Reply {
    visitor.needs(&site, Role::Viewer, "watch the axes")?;
    let has_room =
        visitor.role(&site) >= Role::Operator || site.pages.available_permits() > PAGES_FOR_OPERATORS;
    let permit = site
        .pages
        .clone()
        .try_acquire_owned()
        .ok()
        .filter(|_| has_room)
        .ok_or_else(|| (StatusCode::SERVICE_UNAVAILABLE, "too many pages are open".to_owned()))?;
    Ok(upgrade.max_message_size(MAX_MESSAGE).max_frame_size(MAX_MESSAGE).on_upgrade(async move |socket| {
        live::serve(&site, visitor, socket).await;
        drop(permit);
    }))
}

fn broken(error: impl ToString) -> HttpError {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
}
