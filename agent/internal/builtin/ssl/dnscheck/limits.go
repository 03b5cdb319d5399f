package dnscheck

import "time"

// Checking that a TXT record has reached its zone's name servers.
const (
	// DNSQuery is how long a DNS server has to answer one query. A query that is lost is sent once more.
	DNSQuery = 2 * time.Second
	// DNSNameServers is how many name servers of one zone are asked. The root zone has 13.
	DNSNameServers = 16
	// DNSAddresses is how many addresses of one name server are asked, of each IP version.
	DNSAddresses = 4
	// DNSHops is how many CNAME records and delegations are followed from one record. It ends a loop.
	DNSHops = 8
)
