//! Whole-system tests, with real processes.

#![cfg(test)]

mod gateway;
mod gateway_clients;
mod gateway_site;
mod wallets;
