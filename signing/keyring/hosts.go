package keyring

import (
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// hostsFile, in credentials/, has a name or an address on each line.
const hostsFile = "hosts"

// SaveHosts records host names and addresses in credentials/. From its next start, every gateway with these
// credentials includes them in its certificate.
func SaveHosts(dataDir string, hosts []string) error {
	all, err := withSavedHosts(dataDir, hosts)
	if err != nil || len(hosts) == 0 {
		return err
	}
	if err := writeFile(filepath.Join(dataDir, credentialsDir, hostsFile), []byte(strings.Join(all, "\n")+"\n")); err != nil {
		return fault.New(fault.Unavailable, "cannot save the hosts: %w", err)
	}
	return nil
}

// CheckHosts returns the error that SaveHosts and Open would return for a malformed host. It creates nothing.
func CheckHosts(hosts []string) error {
	_, err := cleanHosts(hosts)
	return err
}

func withSavedHosts(dataDir string, hosts []string) ([]string, error) {
	path := filepath.Join(dataDir, credentialsDir, hostsFile)
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fault.New(fault.Unavailable, "cannot read the saved hosts: %w", err)
	}
	saved := strings.Fields(strings.TrimPrefix(string(text), byteOrderMark))
	if err := CheckHosts(saved); err != nil {
		return nil, fault.New(fault.InvalidArgs, "%s: %w", path, err)
	}
	return cleanHosts(append(saved, hosts...))
}

func cleanHosts(hosts []string) ([]string, error) {
	clean := make([]string, len(hosts))
	for i, host := range hosts {
		name, ok := cleanHost(host)
		if !ok {
			return nil, fault.Field("host", "%.80q is neither a host name nor an IP address; give it with no scheme and no port", host)
		}
		clean[i] = name
	}
	slices.Sort(clean)
	return slices.Compact(clean), nil
}

// cleanHost normalises a host name or an address for use in a certificate, and reports whether it is valid.
func cleanHost(host string) (string, bool) {
	host = strings.TrimSpace(host)
	if ip, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return ip.WithZone("").Unmap().String(), true
	}
	name, wildcard := strings.CutPrefix(strings.TrimSuffix(host, "."), "*.")
	// Strict names have no underscore, but those of containers often do.
	name, err := idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.VerifyDNSLength(true)).ToASCII(name)
	badCharacter := strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != ""
	emptyLabel := slices.Contains(strings.Split(name, "."), "")
	if err != nil || !utf8.ValidString(host) || badCharacter || emptyLabel {
		return "", false
	}
	if wildcard {
		name = "*." + name
	}
	return name, true
}

// machineHosts returns this machine's own names and addresses. It does not query DNS.
func machineHosts() []string {
	hosts := []string{"localhost", "127.0.0.1", "::1"}
	if name, err := os.Hostname(); err == nil {
		if name, ok := cleanHost(name); ok {
			short, _, _ := strings.Cut(name, ".")
			hosts = append(hosts, name, short)
		}
	}
	addresses, _ := net.InterfaceAddrs() // if a sandbox forbids this, the names above are still useful
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			hosts = append(hosts, network.IP.String())
		}
	}
	return hosts
}
