package commandspec

// The types of the commands for datastores. Their args have no checks beyond their schemas.
const (
	DatastoreInfo   = "DATASTORE_INFO"
	DatastoreAction = "DATASTORE_ACTION"
)
