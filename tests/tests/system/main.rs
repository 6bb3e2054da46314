//! Whole-system tests, with real processes.

#![cfg(test)]

mod archiving;
mod bad_input;
mod churn;
mod bridge;
mod doctor;
mod gateway;
mod gateway_clients;
mod gateway_site;
mod operator;
mod ordeals;
mod page;
mod wallets;
