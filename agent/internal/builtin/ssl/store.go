package ssl

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
)

// format is the version of every file that this package stores.
const format = 1

// issued is a certificate from ACME, with everything that its renewal needs. It is stored as one file, so a crash
// cannot separate a chain from its key.
type issued struct {
	Format int `json:"format"`
	site.Certificate
	Email       string `json:"email"`
	Directory   string `json:"directory_url"`
	Challenge   string `json:"challenge"`
	AutoRenew   bool   `json:"auto_renew"`
	IssuedByJob string `json:"issued_by_job"`
	// Applied says that a site has served it since renewal was asked for.
	Applied bool   `json:"applied"`
	Chain   string `json:"chain"`
	Key     string `json:"key"`

	// AskedDomains is set once a renewal has left a name out. It holds all the domains that the caller asked for.
	AskedDomains []string `json:"asked_domains,omitempty"`

	Renewal renewalInfo `json:"renewal_info,omitzero"`
	// OutdatedSince is when the version before this one became due. A site that still has that version has been due
	// since then. It is zero if that was after two thirds of the version's life.
	OutdatedSince time.Time `json:"outdated_since,omitzero"`
	// ForcedByJob is the last job that got a certificate with force.
	ForcedByJob string     `json:"forced_by_job,omitempty"`
	Replaced    []replaced `json:"replaced,omitempty"`
	// NeedsCredentials says that a job has given DNS credentials, so the hook probably has none of its own.
	NeedsCredentials bool        `json:"needs_dns_credentials,omitempty"`
	KeptCredentials  credentials `json:"dns_credentials,omitempty"`
}

func (i issued) life() time.Duration { return i.NotAfter.Sub(i.NotBefore) }

// renewAt is the time in the CA's window, or else when two thirds of the certificate's life have passed.
func (i issued) renewAt() time.Time {
	if !i.Renewal.RenewAt.IsZero() {
		return i.Renewal.RenewAt
	}
	return i.NotBefore.Add(i.life() / 3 * 2)
}

// withoutSecrets returns a copy that has no PEM, and only the names of its credentials.
func (i issued) withoutSecrets() issued {
	i.Chain, i.Key = "", ""
	i.Replaced, i.KeptCredentials = slices.Clone(i.Replaced), maps.Clone(i.KeptCredentials)
	for n := range i.Replaced {
		i.Replaced[n].Chain, i.Replaced[n].Key = "", ""
	}
	for name := range i.KeptCredentials {
		i.KeptCredentials[name] = ""
	}
	return i
}

// certificateName derives a certificate's name from its sorted domains and its ACME directory. So a renewal can never
// give a site a certificate for names that nobody asked for, or from a test CA.
func certificateName(domains []string, directory string) string {
	shortest := slices.MinFunc(domains, func(a, b string) int { return cmp.Compare(len(a), len(b)) })
	sum := sha256.Sum256([]byte(directory + " " + strings.Join(domains, " ")))
	return fmt.Sprintf("%s-%x", vhost.Stem(shortest), sum[:6])
}

// store keeps the issued certificates.
type store struct {
	dir string

	// writeMu is held while a file is edited. list does not wait for it, since a write waits for the disk.
	writeMu sync.Mutex
	// mu guards cache, which holds the certificates by name, without their secrets. It is nil if they must be read again.
	mu    sync.Mutex
	cache map[string]issued
}

func (s *store) path(name string) string { return filepath.Join(s.dir, name+".json") }

func (s *store) get(name string) (cert issued, found bool, err error) {
	found, err = undo.ReadJSON(s.path(name), format, &cert)
	return cert, found, err
}

// current is get, and also notices a file that was replaced or removed by hand, so that list does not go on showing it.
func (s *store) current(name string) (cert issued, found bool, err error) {
	cert, found, err = s.get(name)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache[name].SHA256 != cert.SHA256 {
		s.cache = nil
	}
	return cert, found, err
}

// update edits a certificate, or the zero value for a new one, and saves it.
func (s *store) update(name string, edit func(*issued)) (issued, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	cert, _, err := s.get(name)
	if err != nil {
		return cert, err
	}
	edit(&cert)
	return cert, s.save(name, cert)
}

// amend is update for a certificate that was stored. It does nothing if the file has been removed.
func (s *store) amend(name string, edit func(*issued)) error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	cert, found, err := s.get(name)
	if !found {
		s.reload()
		return err
	}
	edit(&cert)
	return s.save(name, cert)
}

func (s *store) save(name string, cert issued) error {
	cert.Format = format
	if err := undo.WriteJSON(s.path(name), cert); err != nil {
		s.reload()
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache != nil {
		s.cache[name] = cert.withoutSecrets()
	}
	return nil
}

// reload makes the next list read the files again.
func (s *store) reload() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache = nil
}

// list returns the certificates in the order of their names, without their secrets. It skips a file that cannot be
// read. A job that needs that file reports the error.
func (s *store) list() []issued {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := s.cache
	if all == nil {
		all = map[string]issued{}
		files, err := os.ReadDir(s.dir)
		complete := err == nil || errors.Is(err, fs.ErrNotExist)
		for _, file := range files {
			if name, ok := strings.CutSuffix(file.Name(), ".json"); ok {
				cert, found, _ := s.get(name)
				complete = complete && found
				if found {
					all[name] = cert.withoutSecrets()
				}
			}
		}
		if complete {
			s.cache = all
		}
	}
	certs := make([]issued, 0, len(all))
	for _, name := range slices.Sorted(maps.Keys(all)) {
		certs = append(certs, all[name])
	}
	return certs
}
