// Package nfsproto holds the numbers of NFSv4.0, 4.1 and 4.2 (RFC 7531, 5662,
// 7863 and 8276) that the server and the clients share.
package nfsproto

// The RPC program and its procedures.
const (
	Program      = 100003
	Version      = 4
	ProcNull     = 0
	ProcCompound = 1

	Port     = 2049
	MaxMinor = 2 // the highest minor version
)

// Sizes in bytes.
const (
	MaxHandleSize = 128
	VerifierSize  = 8
	SessionIDSize = 16
	StateIDSize   = 16
	OpaqueLimit   = 1024
)

// FileType is an nfs_ftype4.
type FileType uint32

// The types of file.
const (
	TypeRegular FileType = iota + 1
	TypeDirectory
	TypeBlock
	TypeCharacter
	TypeSymlink
	TypeSocket
	TypeFIFO
)

// Access is a set of the rights that ACCESS asks about.
type Access uint32

// The rights.
const (
	AccessRead Access = 1 << iota
	AccessLookup
	AccessModify
	AccessExtend
	AccessDelete
)

// ExchangeFlags are the flags of EXCHANGE_ID (RFC 5661 18.35).
type ExchangeFlags uint32

// The EXCHGID4_FLAG values.
const (
	ExchangeSuppMovedRefer   ExchangeFlags = 0x00000001
	ExchangeSuppMovedMigr    ExchangeFlags = 0x00000002
	ExchangeSuppFenceOps     ExchangeFlags = 0x00000004 // 4.2
	ExchangeBindPrincStateID ExchangeFlags = 0x00000100
	ExchangeUseNonPNFS       ExchangeFlags = 0x00010000
	ExchangeMaskPNFS         ExchangeFlags = 0x00070000
	ExchangeUpdConfirmedRecA ExchangeFlags = 0x40000000
	ExchangeConfirmedR       ExchangeFlags = 0x80000000
)

// StateProtect is a state_protect_how4.
type StateProtect uint32

// The kinds of state protection.
const (
	ProtectNone StateProtect = iota
	ProtectMachCred
	ProtectSSV
)

// SessionFlags are the flags of CREATE_SESSION (RFC 5661 18.36).
type SessionFlags uint32

// The CREATE_SESSION4_FLAG values.
const (
	SessionPersist SessionFlags = 1 << iota
	SessionConnBackChan
	SessionConnRDMA
)

// ChannelDir is a direction in BIND_CONN_TO_SESSION (RFC 5661 18.34).
type ChannelDir uint32

// A client asks for one of the first four; a server grants fore, back or both.
const (
	ChannelFore       ChannelDir = 1
	ChannelBack       ChannelDir = 2
	ChannelForeOrBoth ChannelDir = 3
	ChannelBackOrBoth ChannelDir = 7
	ChannelBoth       ChannelDir = 3
)

// SecInfoStyle is the argument of SECINFO_NO_NAME.
type SecInfoStyle uint32

// The objects that SECINFO_NO_NAME can ask about.
const (
	SecInfoCurrentFH SecInfoStyle = iota
	SecInfoParent
)

// FSStatusType is the fss_type of the fs_status attribute (RFC 5661 11.11).
type FSStatusType uint32

// The STATUS4 values.
const (
	FSFixed FSStatusType = iota + 1
	FSUpdated
	FSVersioned
	FSWritable
	FSReferral
)

// Indexes into the fls_info bytes of fs_locations_info (RFC 5661 11.10.1).
const (
	InfoGeneralFlags = iota
	InfoTransportFlags
	InfoClassSimul
	InfoClassHandle
	InfoClassFileID
	InfoClassWriteVer
	InfoClassChange
	InfoClassReadDir
	InfoReadRank
	InfoWriteRank
	InfoReadOrder
	InfoWriteOrder
	InfoSize // the number of bytes that have a meaning
)

// Bits of the byte at InfoGeneralFlags.
const (
	InfoWritable byte = 1 << iota
	InfoCurReq
	InfoAbsent
	InfoGoing
	InfoSplit
)

// InfoRDMA is a bit of the byte at InfoTransportFlags.
const InfoRDMA byte = 1

// InfoVarSub is a bit of fli_flags: root paths may hold variables (RFC 5661 11.10.3).
const InfoVarSub uint32 = 1
