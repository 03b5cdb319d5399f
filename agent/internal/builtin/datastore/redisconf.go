package datastore

import (
	"errors"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/internal/base/textfile"
)

var errConfigUnreadable = errors.New("the configuration of Redis cannot be read from here")

// findReplicaOf returns the file whose directive makes Redis a replica when it starts with this configuration file.
// It returns "" if there is no such directive. If the configuration cannot be read, it returns "" and an error.
func (r redis) findReplicaOf(file string) (string, error) {
	if !isLocal(r.url.Hostname()) {
		return "", errConfigUnreadable
	}
	var search replicaOfSearch
	if err := search.read(file); err != nil {
		return "", err
	}
	return search.foundIn, nil
}

// replicaOfSearch reads a configuration in the order that Redis does, in which the last directive counts.
type replicaOfSearch struct {
	foundIn string
	files   int
}

func (s *replicaOfSearch) read(file string) error {
	s.files++
	// A relative path starts from a working folder that the agent does not know.
	if s.files > RedisConfigFiles || !filepath.IsAbs(file) {
		return errConfigUnreadable
	}
	text, err := textfile.ReadRegular(file, textfile.SettingsFileBytes)
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(text)) {
		switch name, value := parseDirective(line); name {
		case "replicaof", "slaveof":
			s.foundIn = file
			if strings.EqualFold(strings.Join(strings.Fields(value), " "), "no one") {
				s.foundIn = ""
			}
		case "include":
			if err := s.include(value); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *replicaOfSearch) include(pattern string) error {
	if !filepath.IsAbs(pattern) || !strings.ContainsAny(pattern, "*?[") {
		return s.read(pattern)
	}
	files, err := filepath.Glob(pattern)
	for _, file := range files {
		if err := s.read(file); err != nil {
			return err
		}
	}
	return err
}

// parseDirective splits a line of redis.conf into its name, in lower case, and its value without outer quotes.
func parseDirective(line string) (name, value string) {
	line = strings.TrimSpace(line)
	end := strings.IndexAny(line, " \t")
	if end < 0 {
		return "", ""
	}
	return strings.ToLower(line[:end]), strings.Trim(strings.TrimSpace(line[end:]), `"'`)
}
