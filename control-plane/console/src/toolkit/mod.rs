//! What every page is made with: the visit and its session, calls of the API, cards, forms, and the frame around them.

pub mod calls;
pub mod form;
pub mod frame;
pub mod recent;
pub mod sign_in;
pub mod submit;
pub mod view;
pub mod visit;
