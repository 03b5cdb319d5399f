package dnscheck

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// udpBytes is the size of a reply that passes common networks without being fragmented.
const udpBytes = 1232

// question is one query. Its name is in lower case, and ends with a dot.
type question struct {
	name      string
	kind      dnsmessage.Type
	recursive bool
}

// reply is what an answer says about the name that was asked for.
type reply struct {
	code                     dnsmessage.RCode
	authoritative, truncated bool
	texts                    []string
	addresses                []netip.Addr
	// alias is the target of the name's CNAME record.
	alias string
	// nameServers are the name's own NS records.
	nameServers []string
	// referral lists the name servers of a zone that holds the name, to which the server refers the asker.
	referral []string
}

// failed reports whether the server said neither what the name has nor that the name does not exist.
func (r reply) failed() bool {
	return r.code != dnsmessage.RCodeSuccess && r.code != dnsmessage.RCodeNameError
}

// exchange asks one server by UDP, and by TCP if the answer is too long for that.
func exchange(ctx context.Context, server string, q question) (reply, error) {
	r, err := exchangeOver(ctx, "udp", server, q)
	if errors.Is(err, os.ErrDeadlineExceeded) && ctx.Err() == nil {
		r, err = exchangeOver(ctx, "udp", server, q)
	}
	if err == nil && r.truncated {
		return exchangeOver(ctx, "tcp", server, q)
	}
	return r, err
}

func exchangeOver(ctx context.Context, network, server string, q question) (reply, error) {
	id := uint16(rand.Uint32())
	request, err := q.pack(id)
	if err != nil {
		return reply{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, DNSQuery)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, network, server)
	if err != nil {
		return reply{}, err
	}
	defer conn.Close()
	deadline, _ := ctx.Deadline()
	if err := conn.SetDeadline(deadline); err != nil {
		return reply{}, err
	}
	if network == "tcp" {
		request = append(binary.BigEndian.AppendUint16(nil, uint16(len(request))), request...)
	}
	if _, err := conn.Write(request); err != nil {
		return reply{}, err
	}
	answer, err := readMessage(conn, network)
	if err != nil {
		return reply{}, err
	}
	return q.parseReply(id, answer)
}

func readMessage(conn net.Conn, network string) ([]byte, error) {
	if network == "udp" {
		message := make([]byte, udpBytes)
		n, err := conn.Read(message)
		return message[:n], err
	}
	var size uint16
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(conn, message)
	return message, err
}

func (q question) pack(id uint16) ([]byte, error) {
	name, err := dnsmessage.NewName(q.name)
	if err != nil {
		return nil, err
	}
	options := dnsmessage.Resource{Body: new(dnsmessage.OPTResource)}
	if err := options.Header.SetEDNS0(udpBytes, dnsmessage.RCodeSuccess, false); err != nil {
		return nil, err
	}
	message := dnsmessage.Message{
		Header:      dnsmessage.Header{ID: id, RecursionDesired: q.recursive},
		Questions:   []dnsmessage.Question{{Name: name, Type: q.kind, Class: dnsmessage.ClassINET}},
		Additionals: []dnsmessage.Resource{options},
	}
	return message.Pack()
}

func (q question) parseReply(id uint16, answer []byte) (reply, error) {
	header, err := new(dnsmessage.Parser).Start(answer)
	if err != nil || header.ID != id || !header.Response {
		return reply{}, errors.New("its reply does not belong to the query")
	}
	r := reply{code: header.RCode, authoritative: header.Authoritative, truncated: header.Truncated}
	if r.truncated {
		return r, nil
	}
	var message dnsmessage.Message
	if err := message.Unpack(answer); err != nil {
		return reply{}, fmt.Errorf("its reply is damaged: %w", err)
	}
	for _, record := range message.Answers {
		own := canonical(record.Header.Name) == q.name
		switch body := record.Body.(type) {
		case *dnsmessage.AResource:
			r.addresses = append(r.addresses, netip.AddrFrom4(body.A))
		case *dnsmessage.AAAAResource:
			r.addresses = append(r.addresses, netip.AddrFrom16(body.AAAA))
		case *dnsmessage.TXTResource:
			if own {
				r.texts = append(r.texts, strings.Join(body.TXT, ""))
			}
		case *dnsmessage.CNAMEResource:
			if own {
				r.alias = canonical(body.CNAME)
			}
		case *dnsmessage.NSResource:
			if own {
				r.nameServers = append(r.nameServers, canonical(body.NS))
			}
		}
	}
	// A resolver that stands in for the server may list name servers too, but it offers recursion.
	if r.authoritative || header.RecursionAvailable || len(message.Answers) > 0 {
		return r, nil
	}
	for _, record := range message.Authorities {
		body, ok := record.Body.(*dnsmessage.NSResource)
		if ok && strings.HasSuffix("."+q.name, "."+canonical(record.Header.Name)) {
			r.referral = append(r.referral, canonical(body.NS))
		}
	}
	return r, nil
}

// canonical returns a name in lower case. Names end up in messages, so it replaces what no host name contains.
func canonical(name dnsmessage.Name) string {
	return strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' {
			return '?'
		}
		return r
	}, strings.ToLower(name.String()))
}
