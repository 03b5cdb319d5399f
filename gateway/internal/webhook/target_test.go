package webhook

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Nothing in this file opens a connection.

func TestOnlyPublicAddressesPassUnlessAllowed(t *testing.T) {
	for want, addresses := range map[bool]string{
		true: "93.184.216.34 172.32.0.1 100.128.0.1 2606:2800::1 ::ffff:93.184.216.34 64:ff9b::5db8:d822",
		false: "127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 10.0.0.1 172.31.255.255 192.168.1.1 169.254.169.254 100.100.100.200 168.63.129.16 " +
			"224.0.0.1 255.255.255.255 198.18.0.1 :: ::1 fe80::1%eth0 fd00:ec2::254 fec0::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 " +
			"64:ff9b::a9fe:a9fe 64:ff9b:1::1 2002:7f00:1::1 2001::1",
	} {
		for address := range strings.FieldsSeq(addresses) {
			if err := checkAddress(netip.MustParseAddr(address), "https", nil); (err == nil) != want {
				t.Errorf("%s gives %v", address, err)
			}
		}
	}
	allowed := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")}
	for address, want := range map[string]bool{"10.1.2.3": true, "::ffff:10.1.2.3": true, "10.2.0.1": false, "93.184.216.34": false} {
		if err := checkAddress(netip.MustParseAddr(address), "http", allowed); (err == nil) != want {
			t.Errorf("plain HTTP to %s gives %v", address, err)
		}
	}
}

func TestABadURLIsRefusedWithoutBeingQuoted(t *testing.T) {
	for _, text := range []string{
		"", "panel.example/hush", "ftp://panel.example/hush", "https:///hush", "https://panel.example:99999/hush", "https://panel.example/hush\r\nX: y",
		"http://panel.example/hush", "https://[::1]/hush", "https://u:hush@10.0.0.1/", "https://panel.example/hush" + strings.Repeat("x", WebhookURLBytes),
	} {
		if _, err := parseTarget(text, nil); !fault.Is(err, fault.InvalidArgs) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%.60q gives %v", text, err)
		}
	}
	if u, err := parseTarget(" HTTPS://bücher.example/a?b=c\r\n", nil); err != nil || u.Scheme != "https" {
		t.Fatalf("got %v, %v", u, err)
	}
}

// The value is openssl's: printf 'evt_1.1700000000.{}' | openssl dgst -sha256 -hmac key -binary | base64
func TestTheSignatureIsAnHMACOfIDTimeAndBody(t *testing.T) {
	if got := signature([]byte("key"), "evt_1", "1700000000", []byte("{}")); got != "v1,qlxS+Rx59BdwbM0DVnBBVM2EZr7V1DuM8yaNlT+iZiY=" {
		t.Fatalf("got %s", got)
	}
}

func TestWaitsDoubleUpToTheLimit(t *testing.T) {
	s := New(Config{})
	for failures, most := range map[uint32]time.Duration{1: time.Second, 4: 8 * time.Second, 70: WebhookBackoff} {
		if wait := s.retry.Delay(int(failures)); wait > most || wait < most*3/4 {
			t.Errorf("after %d failures the wait is %s", failures, wait)
		}
	}
}

func FuzzParseTarget(f *testing.F) {
	f.Add("https://user:pass@panel.example:8443/a%2Fb?c=d#e")
	f.Add("https://[2606:2800::1]/")
	f.Fuzz(func(t *testing.T, text string) {
		u, err := parseTarget(text, nil)
		if err != nil {
			return
		}
		if addr, err := netip.ParseAddr(u.Hostname()); u.Scheme != "https" || err == nil && !isPublic(addr.WithZone("").Unmap()) {
			t.Fatalf("%q passes", text)
		}
	})
}
