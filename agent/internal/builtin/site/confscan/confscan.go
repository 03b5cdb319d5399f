// Package confscan reads a web server's configuration through its includes, to learn
// what the operator has set and to make a trial copy with a change in it. It
// writes nothing. Of Apache's conditions and variables, it evaluates those that the files themselves decide.
package confscan

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Tree is a scanned configuration. Its exported fields describe only the files that the agent did not write.
type Tree struct {
	// Names maps each server name to a file that claims it.
	Names map[string]string
	// BucketSize is nginx's server_names_hash_bucket_size, or 0.
	BucketSize int
	// LoadsSSL says that Apache is told to load mod_ssl.
	LoadsSSL bool
	// Blocks are the server blocks or virtual hosts, in the order in which the web server reads them.
	Blocks []*Block
	// Listens are Apache's Listen directives.
	Listens []vhost.Address
	// WorkerFiles is nginx's worker_rlimit_nofile, or 0.
	WorkerFiles int
	// ServerLimit is Apache's directive of that name, or 0.
	ServerLimit int
	// SetsHeaderLimits says that the size of request headers is limited outside of any block.
	SetsHeaderLimits bool

	server vhost.Server
	dir    string
	// base is where relative includes start.
	base  string
	main  *file
	bytes int
	position
}

type file struct {
	text string
	// includes are only those that lead to the agent's folder.
	includes []include
}

type include struct {
	directive
	files map[string]*file
	// direct says that the include's own pattern matches the agent's files.
	direct bool
}

// Read scans the configuration that starts at main. It must include dir, the
// folder of the agent's files.
func Read(server vhost.Server, main, dir string) (*Tree, error) {
	t := newTree(server, main, dir)
	var err error
	t.main, err = t.read(main, 0)
	if err != nil {
		return nil, err
	}
	if len(t.main.includes) == 0 {
		return nil, fault.New(fault.WrongState, "%s does not include %s; include it, or set the agent's config_dir to a folder that it does",
			main, filepath.Join(dir, "*.conf"))
	}
	return t, nil
}

func newTree(server vhost.Server, main, dir string) *Tree {
	return &Tree{
		Names: map[string]string{}, server: server, dir: dir, base: filepath.Dir(main),
		position: position{modules: map[string]bool{}, defined: map[string]string{}},
	}
}

func (t *Tree) read(path string, depth int) (*file, error) {
	data, err := os.ReadFile(path)
	if err != nil && depth == 0 {
		return nil, fault.New(fault.WrongState, "cannot read %s's configuration: %w", t.server, err)
	}
	// An include that cannot be read counts as empty, because it may be behind a condition that is false.
	// Each read counts as at least 512 bytes, which bounds the number of reads when includes multiply.
	t.bytes += max(len(data), 512)
	if t.bytes > WebConfigBytes || depth > WebConfigDepth {
		return nil, fault.New(fault.LimitExceeded, "at %s the configuration is over %d bytes or %d includes deep; look for a cycle",
			path, WebConfigBytes, WebConfigDepth)
	}
	f := &file{text: string(data)}
	if name := filepath.Base(path); vhost.Owns(data) && (strings.HasPrefix(name, vhost.FilePrefix) || name == vhost.LimitsFile) {
		return f, nil
	}
	split := nginxDirectives
	if t.server == vhost.Apache {
		split = apacheDirectives
	}
	for _, d := range split(f.text) {
		source := strings.TrimSpace(f.text[d.start:d.end])
		if len(d.words) != 2 || (d.words[0] != "include" && d.words[0] != "includeoptional") {
			t.record(path, d, source)
			continue
		}
		endInclude := t.beginInclude(source)
		inc, leads, err := t.follow(d, depth)
		if err != nil {
			return nil, err
		}
		endInclude()
		if leads {
			f.includes = append(f.includes, inc)
		}
	}
	return f, nil
}

func (t *Tree) follow(d directive, depth int) (inc include, leads bool, err error) {
	pattern := d.words[1]
	if !filepath.IsAbs(pattern) {
		pattern = filepath.Join(t.base, pattern)
	}
	if info, err := os.Stat(pattern); err == nil && info.IsDir() {
		pattern = filepath.Join(pattern, "*")
	}
	matchesOurs, _ := filepath.Match(filepath.Base(pattern), vhost.BaseFile)
	inc = include{directive: d, files: map[string]*file{}}
	inc.direct = matchesOurs && sameFile(filepath.Dir(pattern), t.dir)
	leads = inc.direct
	paths, _ := filepath.Glob(pattern)
	for _, path := range paths {
		hidden := strings.HasPrefix(filepath.Base(path), ".") && !strings.HasPrefix(filepath.Base(pattern), ".")
		if info, err := os.Stat(path); hidden || err != nil || !info.Mode().IsRegular() {
			continue
		}
		t.afterSites = t.afterSites || inc.direct && filepath.Base(path) > vhost.BaseFile
		f, err := t.read(path, depth+1)
		if err != nil {
			return inc, false, err
		}
		if inc.direct {
			path = filepath.Join(t.dir, filepath.Base(path))
		}
		inc.files[path] = f
		leads = leads || len(f.includes) > 0
	}
	t.afterSites = t.afterSites || inc.direct
	return inc, leads, nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// Trial returns a main file that is equivalent to the configuration after some changes to the agent's folder.
// changes maps a file's name to its new content, or to nil to remove it. Write the result beside the real main file.
func (t *Tree) Trial(changes map[string][]byte) []byte {
	var out strings.Builder
	t.expand(&out, t.main, changes)
	return []byte(out.String())
}

func (t *Tree) expand(out *strings.Builder, f *file, changes map[string][]byte) {
	at := 0
	for _, inc := range f.includes {
		out.WriteString(f.text[at:inc.start])
		at = inc.end
		files := maps.Clone(inc.files)
		if inc.direct {
			for name, text := range changes {
				files[filepath.Join(t.dir, name)] = &file{text: string(text)}
			}
		}
		for _, path := range slices.Sorted(maps.Keys(files)) {
			t.expand(out, files[path], changes)
			out.WriteByte('\n')
		}
	}
	out.WriteString(f.text[at:])
}
