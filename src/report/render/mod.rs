//! A whole report as text, JSON or a page.

mod html;
mod json;
mod text;
mod waits;
