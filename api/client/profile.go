package client

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
)

// Profile is all that a client needs to reach a gateway. `yakgate serve` writes
// one to admin.json in its data folder.
type Profile struct {
	// Address is the API listener's HOST:PORT.
	Address string `json:"address"`
	// CA is the PEM text of the certificates to trust. If it is empty, the system's roots are trusted.
	CA     string `json:"ca"`
	APIKey string `json:"api_key"`
}

// String leaves out the API key, so that a profile is safe to log.
func (p Profile) String() string { return "profile for " + p.Address }

// LoadProfile reads a profile. The error for a missing file matches fs.ErrNotExist.
func LoadProfile(path string) (Profile, error) {
	text, err := textfile.Read(path, textfile.SettingsFileBytes)
	if err != nil {
		return Profile{}, err
	}
	p, err := parseProfile(text)
	if fault.Is(err, fault.UnsupportedVersion) {
		return Profile{}, fault.New(fault.UnsupportedVersion, "the profile %s: %w", path, err)
	}
	if err != nil {
		return Profile{}, fault.New(fault.InvalidArgs, "the profile %s: %w", path, err)
	}
	return p, nil
}

func parseProfile(text []byte) (p Profile, err error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(text, &fields); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			line, column := textfile.Position(text, int(syntax.Offset)-1)
			return p, fmt.Errorf("line %d, column %d: %w", line, column, err)
		}
		return p, errors.New(`expected a JSON object with "address", "ca" and "api_key"`)
	}
	if err := checkFormat(fields); err != nil {
		return p, err
	}
	known := map[string]*string{"address": &p.Address, "ca": &p.CA, "api_key": &p.APIKey}
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		field, ok := known[strings.ToLower(key)]
		if !ok {
			return p, fmt.Errorf("unknown key %.32q%s", key, fault.Suggest(key, slices.Sorted(maps.Keys(known))))
		}
		if json.Unmarshal(fields[key], field) != nil {
			return p, fault.Field(key, "expected a string")
		}
	}
	p, _, err = p.validate()
	return p, err
}

// checkFormat checks the field "format" and removes it from fields. The field is optional, because people write
// profiles by hand. A profile without it has format 1.
func checkFormat(fields map[string]json.RawMessage) error {
	const newest = 1
	for key, value := range fields {
		if !strings.EqualFold(key, "format") {
			continue
		}
		var format int
		if json.Unmarshal(value, &format) != nil || format < 1 {
			return fault.Field(key, "expected a version number, such as %d", newest)
		}
		if format > newest {
			return fault.New(fault.UnsupportedVersion, "it has format %d, and this client reads up to %d; upgrade it", format, newest)
		}
		delete(fields, key)
	}
	return nil
}

// Save writes the profile so that only its owner can read it. A reader sees the
// old file or the new one, never a part.
func (p Profile) Save(path string) error {
	data, err := json.MarshalIndent(p, "", "  ") //nolint:gosec // holding the key is what a profile is for
	if err == nil {
		err = replaceFile(path, append(data, '\n'))
	}
	if err != nil {
		return fault.New(fault.Unavailable, "cannot write the profile %s: %w", path, err)
	}
	return nil
}

func replaceFile(path string, data []byte) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".profile-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// validate checks the profile. It returns the profile without stray white space or a URL scheme, and the TLS
// configuration for it.
func (p Profile) validate() (Profile, *tls.Config, error) {
	p.APIKey = strings.TrimSpace(p.APIKey)
	p.Address = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(p.Address), "https://"), "/")
	host, port, err := net.SplitHostPort(p.Address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" {
		return p, nil, fault.Field("address", "%.64q is not HOST:PORT, such as gateway.example.com:7444", p.Address)
	}
	if p.APIKey == "" || !isHeaderSafe(p.APIKey) {
		return p, nil, fault.Field("api_key", "is missing or damaged; make one with `yakgate key create`")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if strings.TrimSpace(p.CA) != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(p.CA)) {
			return p, nil, fault.Field("ca", "holds no certificate; it takes the PEM text itself, or nothing for the system's roots")
		}
	}
	return p, config, nil
}

func isHeaderSafe(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}
