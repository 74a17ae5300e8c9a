// The client's public interface. The modules beside this file are checked against it.

/** A record's fields, as its serializer names them. */
export type Fields = Record<string, any>;

/** A record. It is frozen, and has no `last_modified` until the server has it. */
export type Row<T = Fields> = Readonly<T & { id: string; last_modified?: number }>;

/** A file as React Native names it. */
export interface NativeFile {
  uri: string;
  name: string;
  type: string;
}

/** What a file field takes. */
export type Upload = Blob | NativeFile;

/** Values to write. */
export type Values<T = Fields> = { [Name in keyof T]?: T[Name] | Upload } & { id?: string };

type Scalar = string | number | boolean | null;

/** Filters, as in the query string of the collection's list. */
export type Params<Name extends string = string> = string extends Name
  ? Record<string, Scalar | readonly Scalar[]>
  : { [One in Name]?: Scalar | readonly Scalar[] };

export interface CollectionOptions<Param extends string = string> {
  /** Keeps only the rows that match. */
  params?: Params<Param>;
  /** `connect()` and `settled()` do not wait for its rows. */
  background?: boolean;
  /** It has no rows until it is followed. */
  onDemand?: boolean;
}

/** `S` is the `Collections` of a generated schema, here and below. */
export interface Options<S = undefined> {
  /** Where the router is mounted, such as "/api". */
  url: string;
  /** The router's prefixes of the collections to keep. */
  collections: S extends undefined
    ? readonly string[] | Record<string, CollectionOptions>
    : TypedNames<S>;
  /** What `manage.py fieldspace schema` wrote. Each of its collections can then be followed. */
  schema?: Schema<S>;
  /** The primary key of the user. With it their stored copy opens at once, with no server. */
  user?: string | number;
  /** The application's own version of its fields. By default 1. */
  version?: number;
  /** For each version, a function that converts values from the version before. */
  migrate?: Record<number, (collection: string, values: Fields) => Fields>;
  /** Sent with every request. A function is called each time, so that a token can change. */
  headers?:
    Record<string, string> | (() => Record<string, string> | Promise<Record<string, string>>);
  fetch?: typeof fetch;
  /** By default IndexedDB, or memory where there is none. */
  store?: Store;
  /** Pages with different names share nothing in the store. */
  name?: string;
  /** Returns the value to keep, or undefined to keep the server's and reject the edit. */
  onConflict?: (conflict: Conflict) => unknown;
  /** False polls, and never opens a stream. */
  stream?: boolean;
  /** The time between polls while there is no stream. By default 5. */
  pollSeconds?: number;
  /** The most that the files which `file()` keeps may take up. By default 100 MB. */
  fileCacheBytes?: number;
  /** Called during a first sync or a reset, also while `connect()` waits. */
  onProgress?: (progress: Progress) => void;
}

/** A field that was changed both here and on the server, even if to the same value. */
export interface Conflict {
  /** For a deletion `mine` is null, and any answer but undefined lets it go ahead. */
  action: "create" | "update" | "delete";
  collection: string;
  id: string;
  field: string;
  /** The value that the edit was made on. */
  base: any;
  mine: any;
  theirs: any;
}

export interface Database<S = undefined> {
  readonly status: Status;
  readonly outbox: Outbox;
  /** Gives the same object each time. */
  collection: S extends undefined
    ? <T = Fields>(name: string) => Collection<T>
    : <Name extends NameIn<S>>(name: Name) => TypedCollection<TypesOf<S, Name>>;
  /** Adds the rows that match to a collection, and keeps them in sync until they are released. */
  follow: S extends undefined
    ? (name: string, params?: Params) => Following
    : <Name extends NameIn<S>>(name: Name, params?: Params<TypesOf<S, Name>["param"]>) => Following;
  /** The edits that `edit` makes are applied together or not at all. Resolves to its result. */
  transaction<Result>(edit: (tx: Transaction<S>) => Result | Promise<Result>): Promise<Result>;
  /** Returns a function that stops listening. A status listener is also called at once. */
  on(event: "status", listener: (status: Status) => void): () => void;
  on(event: "rejected", listener: (rejection: Rejection) => void): () => void;
  on(event: "refused", listener: (refusal: Refusal) => void): () => void;
  /** Tries the server again now. A browser's own `online` event does that by itself. */
  reconnect(): void;
  /** Resolves when no edit is waiting or held, and a pull begun after this call has ended. */
  settled(): Promise<void>;
  /** With `forget`, it also erases this user's rows and unsent edits from the store. */
  close(options?: { forget?: boolean }): Promise<void>;
}

export interface Following {
  /** Resolves once its rows show. Rejects if the server refuses it, or if it ends first. */
  readonly ready: Promise<void>;
  /** Drops its rows from the device, but for those that something else follows. */
  release(): void;
}

/** What every collection has. Reads are local. */
export interface Reads<T = Fields, FileField extends string = string> {
  all(): Row<T>[];
  get(id: string | number): Row<T> | undefined;
  /** The same frozen array until the rows change, as React's `useSyncExternalStore` needs. */
  snapshot(): readonly Row<T>[];
  /** Calls `listener` now and after each change. Returns a function that stops it. */
  subscribe(listener: (rows: Row<T>[]) => void): () => void;
  /** Calls `listener` with each change from now on. Returns a function that stops it. */
  subscribeChanges(listener: (changes: RowChange<T>[]) => void): () => void;
  /** Whether the record has edits that the server has not answered. */
  state(id: string | number): RecordState;
  /** The bytes of a file field: the queued file, a cached one, or a download. */
  file<Result extends Upload = Blob>(id: string | number, field: FileField): Promise<Result>;
}

export interface RowChange<T = Fields> {
  type: "insert" | "update" | "delete";
  id: string;
  /** For a deletion, the row as it was. */
  row: Row<T>;
}

/** A write shows at once, and resolves when the store has it in the outbox. */
export interface Collection<T = Fields> extends Reads<T> {
  create(values: Values<T>): Promise<Row<T>>;
  update(id: string | number, values: Values<T>, options?: EditOptions<T>): Promise<Row<T>>;
  delete(id: string | number, options?: EditOptions<T>): Promise<void>;
  /** Queues one of the viewset's extra actions for a record. */
  call(
    id: string | number,
    action: string,
    body?: Fields,
    options?: CallOptions<T>,
  ): Promise<Row<T>>;
  /** An id to give to `create()`, for code that needs it beforehand. */
  newId(): string;
}

export interface Transaction<S = undefined> {
  collection: S extends undefined
    ? <T = Fields>(name: string) => TransactionCollection<T>
    : <Name extends NameIn<S>>(name: Name) => TypedTransactionCollection<TypesOf<S, Name>>;
}

/** Reads include the transaction's own edits. Nothing here needs to be awaited. */
export interface TransactionCollection<T = Fields> {
  all(): Row<T>[];
  get(id: string | number): Row<T> | undefined;
  create(values: Values<T>): Row<T>;
  update(id: string | number, values: Values<T>, options?: EditOptions<T>): Row<T>;
  delete(id: string | number, options?: EditOptions<T>): void;
  call(id: string | number, action: string, body?: Fields, options?: CallOptions<T>): Row<T>;
}

export type RecordState = "synced" | "waiting" | "held";

export interface EditOptions<T = Fields> {
  /** The record as the user saw it, as when a form opened. By default, as it shows now. */
  base?: Readonly<Partial<T> & { id?: string }>;
}

export interface CallOptions<T = Fields> {
  /** What the record shows until the server's own result has arrived. It is never sent. */
  optimistic?: Partial<T>;
}

/** The edits that the server has not applied. */
export interface Outbox {
  /** Oldest first. */
  list(): OutboxItem[];
  /** Calls `listener` now and after each change. Returns a function that stops it. */
  subscribe(listener: (items: OutboxItem[]) => void): () => void;
  /** Sends an edit again, with those rejected because of it. Resolves once that is stored. */
  retry(id: string, mend?: Mend): Promise<void>;
  discard(id: string): Promise<void>;
}

/** One edit, or one transaction. */
export interface OutboxItem {
  id: string;
  state: "waiting" | "held" | "rejected";
  writes: Edit[];
  /** Why it is held or rejected. */
  error: FieldSpaceError | null;
}

/** Gives the values to send in place of those of a create or an update. */
export type Mend = (write: Edit) => Fields;

export type Connection =
  "connecting" | "live" | "polling" | "offline" | "unauthorized" | "caller_changed" | "closed";

export interface Status {
  connection: Connection;
  /** How many edits the server has not answered yet. */
  unsent: number;
  /** Why the client is not syncing, or null. */
  error: FieldSpaceError | null;
  /** Null, unless a first sync or a reset is under way. */
  progress: Progress | null;
}

/** In records. `total` is 0 until the first page has arrived. */
export interface Progress {
  done: number;
  total: number;
}

export interface Edit {
  action: "create" | "update" | "delete" | "call";
  collection: string;
  id: string;
  /** Of a call: the action's name. Its body is in `data`. */
  name?: string;
  data: Fields;
}

export interface Rejection {
  /** Its id in the outbox. */
  id: string;
  writes: Edit[];
  error: FieldSpaceError;
}

/** A collection, or a part of one, that the API will not list for this user. */
export interface Refusal {
  collection: string;
  params: Params;
  error: FieldSpaceError;
}

/** The server's error, or the client's own, whose `status` is 0. */
export class FieldSpaceError extends Error {
  constructor(code: string, message: string, status?: number, details?: Fields);
  code: string;
  status: number;
  details: Fields;
}

/** A table, a key, and a value that can be structured-cloned. An undefined value deletes. */
export type Change = [table: string, key: string, value: unknown];

export interface Store {
  open(name: string): Promise<Shelf>;
}

/** What a store keeps under one name. */
export interface Shelf {
  /**
   * Everything, and the number of saves so far. In the table "blobs", a value may be a function
   * that resolves to it, so that files need not be held in memory.
   */
  load(): Promise<{ revision: number; changes: Change[] }>;
  /** Saves all the changes at once. If `revision` is out of date, it saves none and gives false. */
  save(revision: number, changes: Change[]): Promise<boolean>;
  /** Where several clients share the shelf: reports the others' saves. */
  watch?(listener: (revision: number, changes: Change[]) => void): void;
  /** Where several clients share the shelf: runs `work` while no other holds the lock. */
  lock?<Result>(
    name: string,
    signal: AbortSignal,
    /** A store that can give the lock to another client meanwhile aborts `lost` when it does. */
    work: (lost?: AbortSignal) => Promise<Result>,
  ): Promise<Result>;
  close?(): void;
}

// With a generated schema

/** What `manage.py fieldspace schema` writes. */
export interface Schema<S = unknown> {
  readonly collections: Fields;
  /** Only in the declarations. */
  readonly types?: S;
}

/** What a schema's declarations say of each collection. */
export interface CollectionTypes {
  row: object;
  create: object;
  update: object;
  /** The writes that it offers. This and the rest are unions of names. */
  write: "create" | "update" | "delete";
  action: string;
  file: string;
  param: string;
}

export type NameIn<S> = keyof S & string;
export type TypesOf<S, Name extends keyof S> = Extract<S[Name], CollectionTypes>;

/** Through `Known`, the names that are given take no part in inferring `S`. */
type TypedNames<S> = S extends infer Known
  ? | readonly NameIn<Known>[]
    | { [Name in NameIn<Known>]?: CollectionOptions<TypesOf<Known, Name>["param"]> }
  : never;

/** `Written` and `Deleted` are what the writes return: outside a transaction, promises. */
interface TypedWrites<C extends CollectionTypes, Written, Deleted> {
  create(values: C["create"]): Written;
  update(id: string | number, values: C["update"], options?: EditOptions<C["row"]>): Written;
  delete(id: string | number, options?: EditOptions<C["row"]>): Deleted;
  call(
    id: string | number,
    action: C["action"],
    body?: Fields,
    options?: CallOptions<C["row"]>,
  ): Written;
}

export type TypedCollection<C extends CollectionTypes> = Reads<C["row"], C["file"]> &
  Pick<Collection, "newId"> &
  Pick<TypedWrites<C, Promise<Row<C["row"]>>, Promise<void>>, C["write"] | "call">;

export type TypedTransactionCollection<C extends CollectionTypes> = Pick<
  Reads<C["row"]>,
  "all" | "get"
> &
  Pick<TypedWrites<C, Row<C["row"]>, void>, C["write"] | "call">;

export function connect<S = undefined>(options: Options<S>): Promise<Database<S>>;
export function indexedDBStore(): Store;
export function memoryStore(): Store;
