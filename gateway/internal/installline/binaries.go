package installline

import (
	"context"
	"crypto/sha256"
	"debug/elf"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

var architectures = map[elf.Machine]string{elf.EM_X86_64: "amd64", elf.EM_AARCH64: "arm64"}

// hashedFile is a file's SHA-256 in hex, and the file as it was when it was hashed.
type hashedFile struct {
	hash string
	info fs.FileInfo
}

// source is a path at which a binary of the agent may be.
type source struct {
	path string
	// architecture is set if an operator chose the file for it. Any other file is skipped if it is no Linux program.
	architecture string
}

// sources lists the paths in order of preference: the operator's, that of the .deb, the .rpm and the image, and that
// of `go install`.
func (c Config) sources() []source {
	sources := []source{
		{filepath.Join(c.Folder, "yak-agent-linux-amd64"), "amd64"},
		{filepath.Join(c.Folder, "yak-agent-linux-arm64"), "arm64"},
	}
	if c.Program == "" {
		return sources
	}
	bin := filepath.Dir(c.Program)
	return append(sources,
		source{path: filepath.Join(bin, "..", "lib", "yakgate", "yak-agent")}, source{path: filepath.Join(bin, "yak-agent")})
}

// publishBinaries stores the preferred binary of each architecture, and returns their hashes by architecture.
func (s *Service) publishBinaries(ctx context.Context, until time.Time) (map[string]string, error) {
	hashes := map[string]string{}
	for _, from := range s.config.sources() {
		if err := s.publishBinary(ctx, from, hashes, until); err != nil {
			return nil, err
		}
	}
	if len(hashes) == 0 {
		return nil, fault.New(fault.CapabilityMissing,
			"the gateway has no Linux binary of yak-agent to serve; put one beside the gateway's own program, "+
				"or in %s as yak-agent-linux-amd64 or yak-agent-linux-arm64", s.config.Folder)
	}
	return hashes, nil
}

// publishBinary stores one binary and adds it to hashes, unless it is missing or its architecture has one already.
func (s *Service) publishBinary(ctx context.Context, from source, hashes map[string]string, until time.Time) error {
	file, err := os.Open(from.path)
	if errors.Is(err, fs.ErrNotExist) || err != nil && from.architecture == "" {
		return nil
	}
	if err != nil {
		return fault.New(fault.CapabilityMissing, "the gateway cannot read the agent's binary: %w; let its user read that file", err)
	}
	defer file.Close()
	architecture := architectureOf(file)
	if from.architecture != "" && architecture != from.architecture {
		return fault.New(fault.CapabilityMissing,
			"%s is not a Linux program for %s; replace it with that build of yak-agent, or remove it", from.path, from.architecture)
	}
	if architecture == "" || hashes[architecture] != "" {
		return nil
	}
	hashed, err := s.hash(file)
	if err != nil {
		return fault.New(fault.CapabilityMissing, "the gateway cannot read the agent's binary: %w", err)
	}
	hashes[architecture] = hashed.hash
	return s.publish(ctx, hashed.hash, file, hashed.info.Size(), until)
}

// architectureOf returns "" for anything but a program for one of the architectures.
func architectureOf(file io.ReaderAt) string {
	program, err := elf.NewFile(file)
	if err != nil || program.OSABI != elf.ELFOSABI_NONE && program.OSABI != elf.ELFOSABI_LINUX {
		return ""
	}
	return architectures[program.Machine]
}

// hash reads a file only if it has changed since the last call.
func (s *Service) hash(file *os.File) (hashedFile, error) {
	info, err := file.Stat()
	if err != nil {
		return hashedFile{}, err
	}
	last, known := s.hashes[file.Name()]
	if known && os.SameFile(last.info, info) && last.info.Size() == info.Size() && last.info.ModTime().Equal(info.ModTime()) {
		return last, nil
	}
	sum := sha256.New()
	if _, err := io.Copy(sum, io.NewSectionReader(file, 0, info.Size())); err != nil {
		return hashedFile{}, err
	}
	hashed := hashedFile{hash: hex.EncodeToString(sum.Sum(nil)), info: info}
	s.hashes[file.Name()] = hashed
	return hashed, nil
}
