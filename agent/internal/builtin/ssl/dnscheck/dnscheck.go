// Package dnscheck waits until TXT records have reached every name server of their zones. A CA may ask any of those
// servers, and counts a failed check against the account.
//
// Only a server that answers with authority, and lacks a record, holds the wait up. A server that this host cannot
// ask is left out with a note, because many hosts may not send DNS queries to the outside. No resolver is asked for a
// record itself, since it would remember the record's absence, and the CA may use the same resolver.
package dnscheck

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/yakgate/yakgate/internal/base/backoff"
)

// Record is one value of a TXT record. Its name is in lower case, and ends with a dot.
type Record struct{ Name, Value string }

// Config says whom to ask, and for how long.
type Config struct {
	// Resolvers, as ip:port, are asked in order for zones' name servers and their addresses.
	Resolvers []string
	// Port is where name servers are asked.
	Port uint16
	// Timeout is how long all the records together have.
	Timeout time.Duration
	// Notes gets a line for each server that is waited for or left out.
	Notes io.Writer
}

// LagError says that the time was up before a record had reached all of its servers.
type LagError struct {
	Record string
	// Servers are those that lack it, each as its name and address.
	Servers []string
	// Partial says that another server has the record.
	Partial bool
}

func (e *LagError) Error() string {
	return fmt.Sprintf("the TXT record %s has not reached %s", e.Record, strings.Join(e.Servers, ", "))
}

// Wait returns when no server that can be asked lacks a record. It fails with a LagError, or when ctx ends.
func Wait(ctx context.Context, config Config, records []Record) error {
	c := newChecker(config)
	deadline := time.Now().Add(config.Timeout)
	pause := backoff.Policy{First: 250 * time.Millisecond, Max: 5 * time.Second}
	for i, record := range records {
		if i > 0 && time.Now().After(deadline.Add(DNSQuery)) {
			c.note("%s and the records after it are not checked: the time is up", record.Name)
			break
		}
		for rounds := 1; ; rounds++ {
			lagging := c.lagging(ctx, record)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if len(lagging) == 0 {
				break
			}
			left := time.Until(deadline)
			if left <= 0 {
				return &LagError{Record: record.Name, Servers: lagging, Partial: c.arrived[record.Value]}
			}
			c.note("waiting for %s to have %s", strings.Join(lagging, ", "), record.Name)
			if err := backoff.Sleep(ctx, min(pause.Delay(rounds), left)); err != nil {
				return err
			}
		}
	}
	return nil
}

// checker is one run of Wait.
type checker struct {
	Config
	// resolved holds the resolvers' answers.
	resolved map[question]reply
	// lacked holds what was missing at its last check.
	lacked map[sighting]bool
	// arrived holds the values that some server has.
	arrived map[string]bool
	noted   map[string]bool

	mu sync.Mutex // guards answered and silent
	// answered holds the addresses that have answered a query. silent holds those that failed their first query, which
	// are not asked again.
	answered map[string]bool
	silent   map[string]error
}

func newChecker(config Config) *checker {
	return &checker{
		Config: config, resolved: map[question]reply{}, lacked: map[sighting]bool{}, noted: map[string]bool{},
		arrived: map[string]bool{}, answered: map[string]bool{}, silent: map[string]error{},
	}
}

// note writes a line, unless it has been written before.
func (c *checker) note(format string, args ...any) {
	if line := fmt.Sprintf(format, args...); !c.noted[line] {
		c.noted[line] = true
		fmt.Fprintln(c.Notes, line)
	}
}

// target is a name, and one server that should know it.
type target struct{ name, server string }

// sighting is one value at one address of a target.
type sighting struct {
	target
	address netip.Addr
	value   string
}

// lagging lists the servers that lack a record now. It follows each server's CNAME records and delegations.
func (c *checker) lagging(ctx context.Context, record Record) (servers []string) {
	seen := map[target]bool{}
	level := c.zoneTargets(ctx, record.Name)
	for hops := 0; len(level) > 0; hops++ {
		if hops > DNSHops {
			c.note("%s is not checked to its end: it leads through more than %d CNAME records and delegations", record.Name, DNSHops)
			break
		}
		var next []target
		for _, f := range c.inspectAll(ctx, level, record.Value) {
			seen[f.target] = true
			if f.lacks {
				servers = append(servers, f.describe(record))
			}
			if f.alias != "" {
				next = append(next, c.zoneTargets(ctx, f.alias)...)
			}
			next = append(next, targetsOf(f.name, f.delegates)...)
		}
		level = nil
		for _, t := range next {
			if !seen[t] && len(level) < DNSNameServers {
				seen[t] = true
				level = append(level, t)
			}
		}
	}
	return servers
}

func targetsOf(name string, servers []string) (targets []target) {
	for _, server := range slices.Sorted(slices.Values(servers))[:min(len(servers), DNSNameServers)] {
		targets = append(targets, target{name, server})
	}
	return targets
}

// zoneTargets finds the servers of the closest zone above a name. If the name is itself a zone, those servers say so.
func (c *checker) zoneTargets(ctx context.Context, name string) []target {
	for _, zone, _ := strings.Cut(name, "."); zone != ""; _, zone, _ = strings.Cut(zone, ".") {
		r, err := c.resolve(ctx, zone, dnsmessage.TypeNS)
		if err != nil {
			c.note("%s is not checked: the name servers of %s cannot be looked up: %v", name, zone, err)
			return nil
		}
		if len(r.nameServers) > 0 {
			return targetsOf(name, r.nameServers)
		}
	}
	c.note("%s is not checked: this host's resolver knows no zone for it", name)
	return nil
}

func (c *checker) resolve(ctx context.Context, name string, kind dnsmessage.Type) (reply, error) {
	q := question{name: name, kind: kind, recursive: true}
	r, ok := c.resolved[q]
	if ok {
		return r, nil
	}
	err := errors.New("there is no resolver")
	for _, resolver := range c.Resolvers {
		r, err = c.ask(ctx, resolver, q)
		if err == nil && r.failed() {
			err = fmt.Errorf("%s answers %s", resolver, r.code)
		}
		if err == nil {
			c.resolved[q] = r
			break
		}
	}
	return r, err
}

// ask sends a query, unless the address is known to be silent.
func (c *checker) ask(ctx context.Context, address string, q question) (reply, error) {
	c.mu.Lock()
	err := c.silent[address]
	c.mu.Unlock()
	if err != nil {
		return reply{}, err
	}
	r, err := exchange(ctx, address, q)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.answered[address] = true
	} else if !c.answered[address] {
		c.silent[address] = err
	}
	return r, err
}

// finding is what one address of a server says about a name.
type finding struct {
	target
	address netip.Addr
	// has and lacks are both false if the server refers elsewhere, or is unusable.
	has, lacks bool
	// alias and delegates say where else to look: under another name, or at other servers.
	alias     string
	delegates []string
	// unusable says why the address gave no answer that counts.
	unusable error
}

func (f finding) describe(record Record) string {
	text := fmt.Sprintf("%s (%s)", strings.TrimSuffix(f.server, "."), f.address)
	if f.name != record.Name {
		text += " as " + f.name
	}
	return text
}

// inspectAll asks every address of the targets at once.
func (c *checker) inspectAll(ctx context.Context, targets []target, value string) []finding {
	var findings []finding
	for _, t := range targets {
		for _, address := range c.addresses(ctx, t.server) {
			findings = append(findings, finding{target: t, address: address})
		}
	}
	var queries sync.WaitGroup
	for i := range findings {
		queries.Go(func() { findings[i] = c.inspect(ctx, findings[i], value) })
	}
	queries.Wait()
	for i, f := range findings {
		// A lost reply does not show that a server has caught up.
		at := sighting{f.target, f.address, value}
		findings[i].lacks = f.lacks || (f.unusable != nil && c.lacked[at])
		c.lacked[at] = findings[i].lacks
		c.arrived[value] = c.arrived[value] || f.has
	}
	for _, t := range targets {
		usable, reason := false, errors.New("it has no address that can be used")
		for _, f := range findings {
			if f.target == t {
				usable, reason = usable || f.unusable == nil || f.lacks, f.unusable
			}
		}
		if !usable && ctx.Err() == nil {
			c.note("%s is not checked at %s: %v", t.name, t.server, reason)
		}
	}
	return findings
}

func (c *checker) addresses(ctx context.Context, server string) (all []netip.Addr) {
	for _, kind := range []dnsmessage.Type{dnsmessage.TypeAAAA, dnsmessage.TypeA} {
		r, _ := c.resolve(ctx, server, kind) // The caller notes a server that has no address.
		for _, address := range r.addresses[:min(len(r.addresses), DNSAddresses)] {
			if address.IsGlobalUnicast() || address.IsLoopback() {
				all = append(all, address)
			}
		}
	}
	return all
}

func (c *checker) inspect(ctx context.Context, f finding, value string) finding {
	address := netip.AddrPortFrom(f.address, c.Port).String()
	r, err := c.ask(ctx, address, question{name: f.name, kind: dnsmessage.TypeTXT})
	switch {
	case err != nil:
		f.unusable = err
	case r.failed():
		f.unusable = fmt.Errorf("it answers %s", r.code)
	case len(r.referral) > 0:
		f.delegates = r.referral
	case !r.authoritative:
		f.unusable = errors.New("its answer is not authoritative")
	case r.alias != "":
		f.alias = r.alias
	case !slices.Contains(r.texts, value):
		f.lacks = true
	default:
		f.has = true
		// The name may be a zone of its own, which this server shares with others.
		own, _ := c.ask(ctx, address, question{name: f.name, kind: dnsmessage.TypeNS})
		f.delegates = own.nameServers
	}
	return f
}
