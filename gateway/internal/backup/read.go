package backup

import (
	"bufio"
	"compress/gzip"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// entryBytes is above the largest record: a job with its order, secrets and answer.
const entryBytes = 8 * wirelimit.FrameBytes

func damaged(cause error) error {
	return fault.New(fault.InvalidArgs,
		"the backup is cut short or damaged (%w); use another copy of it, or an earlier backup", cause)
}

// read passes each entry of a backup to visit. The entries are known to be complete, and written by
// this installation, only after read has returned nil.
func read(file io.Reader, keys *keyring.Keyring, visit func(*recordv1.BackupEntry) error) error {
	buffered := bufio.NewReader(file)
	var version int
	line, _ := buffered.ReadSlice('\n') // A line that is too long or missing fails below.
	if _, err := fmt.Sscanf(string(line), firstLine, &version); err != nil {
		return fault.New(fault.InvalidArgs, "the file is not a backup; `yakgate backup` makes one")
	}
	if version > format {
		return fault.New(fault.UnsupportedVersion,
			"the backup has format %d, and this yakgate reads up to %d; upgrade it", version, format)
	}
	unzipped, err := gzip.NewReader(buffered)
	if err != nil {
		return damaged(err)
	}
	entries := bufio.NewReader(unzipped)
	hash := sha256.New()
	var generation uint64
	for first := true; ; first = false {
		data, entry, err := readEntry(entries)
		if err != nil {
			return damaged(err)
		}
		if first {
			if err := checkHeader(entry.GetHeader(), keys); err != nil {
				return err
			}
			generation = entry.GetHeader().GetCredentialsGeneration()
		}
		if mac := entry.GetSeal(); mac != nil {
			if err := checkMAC(keys, generation, hash.Sum(nil), mac); err != nil {
				return err
			}
			if _, err := entries.ReadByte(); !errors.Is(err, io.EOF) {
				return damaged(errors.New("it does not end after its MAC"))
			}
			return nil
		}
		hash.Write(binary.AppendUvarint(nil, uint64(len(data))))
		hash.Write(data)
		if err := visit(entry); err != nil {
			return err
		}
	}
}

// checkMAC checks the MAC of a backup that says that it was made in a generation of the credentials.
func checkMAC(keys *keyring.Keyring, generation uint64, sum, mac []byte) error {
	switch then, _ := keys.AsOf(generation); {
	case then.VerifyMAC(macPurpose, sum, mac):
		return nil
	case generation > keys.Generation():
		return fault.New(fault.Unauthorized, "the backup needs generation %d of the credentials, and the data folder "+
			"has generation %d; put the newest credentials/ folder there", generation, keys.Generation())
	}
	return damaged(errors.New("its MAC does not match its contents"))
}

func readEntry(r *bufio.Reader) ([]byte, *recordv1.BackupEntry, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, nil, err
	}
	if size > entryBytes {
		return nil, nil, fmt.Errorf("an entry claims %d bytes", size)
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return nil, nil, err
	}
	entry := new(recordv1.BackupEntry)
	return data, entry, proto.Unmarshal(data, entry)
}

func checkHeader(h *recordv1.BackupHeader, keys *keyring.Keyring) error {
	switch pin := keys.Pin(); {
	case h == nil:
		return damaged(errors.New("it has no header"))
	case h.GetStoreFormat() > store.Format:
		return fault.New(fault.UnsupportedVersion,
			"the backup holds a store of format %d, and this yakgate reads up to %d; upgrade it",
			h.GetStoreFormat(), store.Format)
	case string(h.GetPin()) != string(pin[:]):
		return fault.New(fault.Unauthorized,
			"the backup belongs to other credentials; put the credentials/ folder that was saved with it in the data folder")
	}
	return nil
}
