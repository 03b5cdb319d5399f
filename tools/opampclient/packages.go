package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"log"
	"maps"
	"slices"
	"sync"

	"github.com/open-telemetry/opamp-go/client/types"
	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"
)

// packages is the client's store of installed packages. It keeps only their hashes.
type packages struct {
	mu       sync.Mutex // guards everything
	hash     []byte
	states   map[string]types.PackageState
	contents map[string][]byte
	statuses *protobufs.PackageStatuses
}

func newPackages() *packages {
	return &packages{states: map[string]types.PackageState{}, contents: map[string][]byte{}, statuses: new(protobufs.PackageStatuses)}
}

func (p *packages) locked() (unlock func()) {
	p.mu.Lock()
	return p.mu.Unlock
}

func (p *packages) install(name string, data io.Reader, hash, signature []byte) error {
	content, err := io.ReadAll(data)
	if sum := sha256.Sum256(content); err != nil || !bytes.Equal(sum[:], hash) {
		return errors.Join(err, errors.New("the content does not match its hash"))
	}
	if bytes.Contains(content, []byte("refuse")) {
		log.Printf("refused %s", name)
		return errors.New("it says to refuse")
	}
	defer p.locked()()
	p.contents[name] = hash
	log.Printf("installed %s type %d size %d signature %s", name, p.states[name].Type, len(content), signature)
	return nil
}

func (p *packages) AllPackagesHash() ([]byte, error) {
	defer p.locked()()
	return p.hash, nil
}

func (p *packages) SetAllPackagesHash(hash []byte) error {
	defer p.locked()()
	p.hash = hash
	return nil
}

func (p *packages) Packages() ([]string, error) {
	defer p.locked()()
	return slices.Collect(maps.Keys(p.states)), nil
}

func (p *packages) PackageState(name string) (types.PackageState, error) {
	defer p.locked()()
	return p.states[name], nil
}

func (p *packages) SetPackageState(name string, state types.PackageState) error {
	defer p.locked()()
	state.Exists = true
	state.Type = p.states[name].Type
	p.states[name] = state
	return nil
}

func (p *packages) CreatePackage(name string, kind protobufs.PackageType) error {
	defer p.locked()()
	p.states[name] = types.PackageState{Exists: true, Type: kind}
	return nil
}

func (p *packages) FileContentHash(name string) ([]byte, error) {
	defer p.locked()()
	return p.contents[name], nil
}

func (p *packages) DeletePackage(name string) error {
	defer p.locked()()
	delete(p.states, name)
	delete(p.contents, name)
	log.Printf("deleted %s", name)
	return nil
}

func (p *packages) LastReportedStatuses() (*protobufs.PackageStatuses, error) {
	defer p.locked()()
	return proto.CloneOf(p.statuses), nil
}

func (p *packages) SetLastReportedStatuses(statuses *protobufs.PackageStatuses) error {
	defer p.locked()()
	p.statuses = proto.CloneOf(statuses)
	return nil
}
