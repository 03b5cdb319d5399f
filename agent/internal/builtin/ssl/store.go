package ssl

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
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
}

// renewAt is when two thirds of the certificate's life have passed.
func (i issued) renewAt() time.Time {
	return i.NotBefore.Add(i.NotAfter.Sub(i.NotBefore) / 3 * 2)
}

// certificateName derives a certificate's name from its sorted domains and its ACME directory. So a renewal can never
// give a site a certificate for other names, or from a test CA.
func certificateName(domains []string, directory string) string {
	shortest := slices.MinFunc(domains, func(a, b string) int { return cmp.Compare(len(a), len(b)) })
	sum := sha256.Sum256([]byte(directory + " " + strings.Join(domains, " ")))
	return fmt.Sprintf("%s-%x", vhost.Stem(shortest), sum[:6])
}

// store keeps the issued certificates.
type store struct {
	dir string

	// mu guards the files and cache. cache holds the certificates without their PEM, or is nil if they must be
	// read again.
	mu    sync.Mutex
	cache []issued
}

func (s *store) path(name string) string { return filepath.Join(s.dir, name+".json") }

func (s *store) get(name string) (cert issued, found bool, err error) {
	found, err = undo.ReadJSON(s.path(name), format, &cert)
	return cert, found, err
}

// update edits a certificate, or the zero value for a new one, and saves it.
func (s *store) update(name string, edit func(*issued)) (issued, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	cert, _, err := s.get(name)
	if err != nil {
		return cert, err
	}
	edit(&cert)
	cert.Format = format
	s.cache = nil
	return cert, undo.WriteJSON(s.path(name), cert)
}

// list skips a file that cannot be read. A job that needs that file reports the error.
func (s *store) list() []issued {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache != nil {
		return s.cache
	}
	all := []issued{}
	files, err := os.ReadDir(s.dir)
	complete := err == nil || errors.Is(err, fs.ErrNotExist)
	for _, file := range files {
		if name, ok := strings.CutSuffix(file.Name(), ".json"); ok {
			cert, found, _ := s.get(name)
			complete = complete && found
			if found {
				cert.Chain, cert.Key = "", ""
				all = append(all, cert)
			}
		}
	}
	if complete {
		s.cache = all
	}
	return all
}
