package nfs4

import "github.com/fedgate/fedgate/internal/nfs/nfsproto"

// operation says how to answer one kind of operation.
type operation struct {
	// run reads the arguments and, on success, writes what follows the status. If
	// the arguments do not decode it must change nothing; the status is then
	// NFS4ERR_BADXDR whatever it returns.
	run   func(*compound) status
	rules rules
}

// rules are the conditions that are checked before an operation runs.
type rules uint8

const (
	anyHandle     rules = 1 << iota // needs a current filehandle
	presentHandle                   // needs one that is not a junction
	putsHandle                      // sets one that it was given
	sessionless                     // may stand alone, without SEQUENCE
	onlyMinor0                      // withdrawn in NFSv4.1 (RFC 5661 17)
)

// operations has an entry for each operation that any minor version defines.
var operations = [...]operation{
	nfsproto.OpPutFH:         {(*compound).putFH, putsHandle},
	nfsproto.OpPutRootFH:     {(*compound).putRootFH, putsHandle},
	nfsproto.OpPutPubFH:      {(*compound).putRootFH, putsHandle},
	nfsproto.OpGetFH:         {(*compound).getFH, presentHandle},
	nfsproto.OpSaveFH:        {(*compound).saveFH, presentHandle},
	nfsproto.OpRestoreFH:     {(*compound).restoreFH, putsHandle},
	nfsproto.OpLookup:        {(*compound).lookup, presentHandle},
	nfsproto.OpLookupP:       {(*compound).lookupParent, presentHandle},
	nfsproto.OpAccess:        {(*compound).access, presentHandle},
	nfsproto.OpSecInfo:       {(*compound).secInfo, presentHandle},
	nfsproto.OpSecInfoNoName: {(*compound).secInfoNoName, presentHandle},
	nfsproto.OpReadDir:       {(*compound).readDir, presentHandle},
	nfsproto.OpGetAttr:       {(*compound).getAttr, anyHandle},
	nfsproto.OpVerify:        {(*compound).verify, anyHandle},
	nfsproto.OpNVerify:       {(*compound).nverify, anyHandle},

	nfsproto.OpSetClientID:        {(*compound).setClientID, onlyMinor0},
	nfsproto.OpSetClientIDConfirm: {(*compound).setClientIDConfirm, onlyMinor0},
	nfsproto.OpRenew:              {(*compound).renew, onlyMinor0},
	nfsproto.OpReleaseLockOwner:   {(*compound).releaseLockOwner, onlyMinor0},
	nfsproto.OpExchangeID:         {(*compound).exchangeID, sessionless},
	nfsproto.OpDestroyClientID:    {(*compound).destroyClientID, sessionless},
	nfsproto.OpReclaimComplete:    {(*compound).reclaimComplete, 0},
	nfsproto.OpSetSSV:             {(*compound).setSSV, 0},
	nfsproto.OpCreateSession:      {(*compound).createSession, sessionless},
	nfsproto.OpDestroySession:     {(*compound).destroySession, sessionless},
	nfsproto.OpBindConnToSession:  {(*compound).bindConnToSession, sessionless},
	nfsproto.OpBackchannelCtl:     {(*compound).backchannelCtl, 0},
	nfsproto.OpSequence:           {(*compound).sequence, 0},

	// Changes, and operations on files.
	nfsproto.OpCreate:        {(*compound).create, presentHandle},
	nfsproto.OpRemove:        {(*compound).remove, presentHandle},
	nfsproto.OpRename:        {(*compound).rename, presentHandle},
	nfsproto.OpLink:          {(*compound).link, presentHandle},
	nfsproto.OpSetAttr:       {(*compound).setAttr, presentHandle},
	nfsproto.OpOpen:          {(*compound).open, presentHandle},
	nfsproto.OpReadLink:      {(*compound).readLink, presentHandle},
	nfsproto.OpWrite:         {(*compound).write, presentHandle},
	nfsproto.OpLock:          {(*compound).lock, presentHandle},
	nfsproto.OpLockT:         {(*compound).lockTest, presentHandle},
	nfsproto.OpTestStateID:   {(*compound).testStateID, 0},
	nfsproto.OpRead:          {refuse(nfsproto.ErrIsDir, stateIDSize+rangeSize), presentHandle},
	nfsproto.OpCommit:        {refuse(nfsproto.ErrIsDir, rangeSize), presentHandle},
	nfsproto.OpOpenConfirm:   {refuse(nfsproto.ErrIsDir, stateIDSize+4), presentHandle | onlyMinor0},
	nfsproto.OpOpenDowngrade: {refuse(nfsproto.ErrBadStateID, stateIDSize+3*4), presentHandle},
	nfsproto.OpClose:         {refuse(nfsproto.ErrBadStateID, 4+stateIDSize), presentHandle},
	nfsproto.OpLockU:         {refuse(nfsproto.ErrBadStateID, 2*4+stateIDSize+2*8), presentHandle},
	nfsproto.OpDelegReturn:   {refuse(nfsproto.ErrBadStateID, stateIDSize), presentHandle},
	nfsproto.OpFreeStateID:   {refuse(nfsproto.ErrBadStateID, stateIDSize), 0},

	// Optional features (RFC 5661 17, RFC 7862 13, RFC 8276).
	nfsproto.OpOpenAttr:         {unsupported, presentHandle},
	nfsproto.OpDelegPurge:       {unsupported, 0},
	nfsproto.OpGetDirDelegation: {unsupported, presentHandle},
	nfsproto.OpWantDelegation:   {unsupported, presentHandle},
	nfsproto.OpGetDeviceInfo:    {unsupported, 0},
	nfsproto.OpGetDeviceList:    {unsupported, 0},
	nfsproto.OpLayoutCommit:     {unsupported, presentHandle},
	nfsproto.OpLayoutGet:        {unsupported, presentHandle},
	nfsproto.OpLayoutReturn:     {unsupported, 0}, // only some of its forms use the filehandle
	nfsproto.OpLayoutError:      {unsupported, presentHandle},
	nfsproto.OpLayoutStats:      {unsupported, presentHandle},
	nfsproto.OpAllocate:         {unsupported, presentHandle},
	nfsproto.OpDeallocate:       {unsupported, presentHandle},
	nfsproto.OpClone:            {unsupported, presentHandle},
	nfsproto.OpCopy:             {unsupported, presentHandle},
	nfsproto.OpCopyNotify:       {unsupported, presentHandle},
	nfsproto.OpOffloadCancel:    {unsupported, 0},
	nfsproto.OpOffloadStatus:    {unsupported, 0},
	nfsproto.OpIOAdvise:         {unsupported, presentHandle},
	nfsproto.OpReadPlus:         {unsupported, presentHandle},
	nfsproto.OpSeek:             {unsupported, presentHandle},
	nfsproto.OpWriteSame:        {unsupported, presentHandle},
	nfsproto.OpGetXattr:         {unsupported, presentHandle},
	nfsproto.OpSetXattr:         {unsupported, presentHandle},
	nfsproto.OpListXattrs:       {unsupported, presentHandle},
	nfsproto.OpRemoveXattr:      {unsupported, presentHandle},
}

func unsupported(*compound) status { return nfsproto.ErrNotSupp }
