//! Holds docs/clients.md to every call that real Core lists.

use gcblock_tests::core::Core;
use serde_json::json;

/// Those that read no block, and do not show whether the node has pruned. The others are in the docs.
const UNAFFECTED: &str = "\
    getbestblockhash getblockcount getblockhash getblockheader getchainstates getchaintips getchaintxstats \
    getdeploymentinfo getdifficulty getmempoolancestors getmempoolcluster getmempooldescendants getmempoolentry \
    getmempoolinfo getrawmempool gettxout importmempool loadtxoutset savemempool scantxoutset verifytxoutproof \
    waitforblock waitforblockheight waitfornewblock getmemoryinfo getrpcinfo help logging stop uptime \
    getblocktemplate getmininginfo getnetworkhashps getprioritisedtransactions prioritisetransaction submitheader \
    addnode clearbanned disconnectnode getaddednodeinfo getaddrmaninfo getconnectioncount getnettotals \
    getnodeaddresses getpeerinfo listbanned ping setban setnetworkactive abortprivatebroadcast analyzepsbt \
    combinepsbt combinerawtransaction converttopsbt createpsbt createrawtransaction decodepsbt decoderawtransaction \
    decodescript finalizepsbt fundrawtransaction getprivatebroadcastinfo joinpsbts sendrawtransaction \
    signrawtransactionwithkey submitpackage testmempoolaccept createmultisig deriveaddresses estimatesmartfee \
    getdescriptorinfo signmessagewithprivkey validateaddress verifymessage abandontransaction backupwallet bumpfee \
    createwallet createwalletdescriptor encryptwallet getaddressesbylabel getaddressinfo getbalance getbalances \
    gethdkeys getnewaddress getrawchangeaddress getreceivedbyaddress getreceivedbylabel gettransaction \
    importprunedfunds keypoolrefill listaddressgroupings listdescriptors listlabels listlockunspent \
    listreceivedbyaddress listreceivedbylabel listtransactions listunspent listwalletdir listwallets lockunspent \
    psbtbumpfee removeprunedfunds send sendall sendmany sendtoaddress setlabel setwalletflag signmessage \
    signrawtransactionwithwallet simulaterawtransaction unloadwallet walletcreatefundedpsbt walletlock \
    walletpassphrase walletpassphrasechange walletprocesspsbt enumeratesigners walletdisplayaddress \
    getzmqnotifications addmultisigaddress dumpprivkey dumpwallet getunconfirmedbalance newkeypool sethdseed \
    settxfee upgradewallet";

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn real_core_lists_no_call_that_is_neither_unaffected_by_pruning_nor_in_the_docs() {
    let docs = include_str!("../../../docs/clients.md");
    let (_, tables) = docs.split_once("| Equal to an archival node's").unwrap();
    let rows = tables.lines().take_while(|line| line.is_empty() || line.contains('|'));
    let documented: String = rows.filter_map(|row| row.split('|').nth(1)).collect();
    let help = Core::start(&[]).call("help", json!([])).unwrap();
    let calls: Vec<_> =
        help.as_str().unwrap().lines().filter_map(|line| line.split(' ').next()).filter(|it| it.len() > 2).collect();
    let is_known =
        |call: &&str| UNAFFECTED.split(' ').any(|it| it == *call) || documented.contains(&format!("`{call}`"));
    assert!(calls.len() > 140);
    assert_eq!(calls.into_iter().filter(|call| !is_known(call)).collect::<Vec<_>>(), [""; 0]);
}
