package service

import "testing"

const mySQLTable = "Variables (--variable-name=value)\n"

func TestUnusualValuesOfMySQLAreNotTakenForMistakes(t *testing.T) {
	for _, rows := range []string{
		"", "default-storage-engine  innodb", "default-storage-engine  Aria", "default-storage-engine  MRG_MyISAM",
		"default-storage-engine  ROCKSDB", "default-storage-engine  InfiniDB", "bind-address  (No default value)",
		"bind-address  127.1", "bind-address  *", "bind-address  ::1,10.0.0.1,db.test",
		"bind-address  1.2.3.4.5\nskip-networking  TRUE", "chroot  /jail\ndatadir  /not/outside/the/jail/",
	} {
		if mistake := mySQLMistake(mySQLTable + rows); mistake != "" {
			t.Errorf("%q: %s", rows, mistake)
		}
	}
}

func FuzzMySQLMistake(f *testing.F) {
	f.Add("bind-address  127.0.0.1.1\ndefault-storage-engine InoDB")
	f.Fuzz(func(t *testing.T, rows string) {
		if mySQLMistake(mySQLTable+rows+"\ndatadir /\ndefault-storage-engine InnoDB\nbind-address *") != "" {
			t.Errorf("%q hides the right values after it", rows)
		}
	})
}
