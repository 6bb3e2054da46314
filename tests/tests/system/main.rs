//! Whole-system tests, with real processes.

#![cfg(test)]

mod alone;
mod already_pruned;
mod archiving;
mod bad_input;
mod bridge;
mod call_coverage;
mod churn;
mod codecs;
mod damaged_store;
mod doctor;
mod file_upkeep;
mod files;
mod filling;
mod filters;
mod finding;
mod from_packs;
mod gateway;
mod gateway_clients;
mod gateway_load;
mod gateway_site;
mod home_networks;
mod indexed_clients;
mod indexed_replies;
mod indexes;
mod inputs;
mod leaving;
mod long_records;
mod membership;
mod mixed_versions;
mod moving;
mod odd_nodes;
mod operator;
mod ordeals;
mod page;
mod recovering;
mod reorganising;
mod reshaping;
mod room;
mod schemes;
mod true_status;
mod upgrades;
mod wallet_calls;
mod wallet_programs;
mod wallets;
