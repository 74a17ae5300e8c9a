// The client's public interface. The modules beside this file are checked against it.

/** A record's fields, as its serializer names them. */
export type Fields = Record<string, any>;

/** A record. It is frozen, and has no `last_modified` until the server has it. */
export type Row<T = Fields> = Readonly<T & { id: string; last_modified?: number }>;

/** Values to write. A file field takes a `File`. */
export type Values<T = Fields> = { [Name in keyof T]?: T[Name] | Blob } & { id?: string };

export interface Options {
  /** Where the router is mounted, such as "/api". */
  url: string;
  /** The router's prefixes of the collections to keep. */
  collections: string[];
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
}

/** A field that was changed both here and on the server, even if to the same value. */
export interface Conflict {
  /** For a deletion `mine` is null, and any answer but undefined lets it go ahead. */
  action: Edit["action"];
  collection: string;
  id: string;
  field: string;
  /** The value that the edit was made on. */
  base: any;
  mine: any;
  theirs: any;
}

export interface Database {
  readonly status: Status;
  readonly outbox: Outbox;
  collection<T = Fields>(name: string): Collection<T>;
  /** The edits that `edit` makes are applied together or not at all. Resolves to its result. */
  transaction<Result>(edit: (tx: Transaction) => Result | Promise<Result>): Promise<Result>;
  /** Returns a function that stops listening. A status listener is also called at once. */
  on(event: "status", listener: (status: Status) => void): () => void;
  on(event: "rejected", listener: (rejection: Rejection) => void): () => void;
  on(event: "refused", listener: (refusal: Refusal) => void): () => void;
  /** Resolves when no edit is waiting or held, and a pull begun after this call has ended. */
  settled(): Promise<void>;
  /** With `forget`, it also erases this user's rows and unsent edits from the store. */
  close(options?: { forget?: boolean }): Promise<void>;
}

/** Reads are local. A write shows at once, and resolves when the store has it in the outbox. */
export interface Collection<T = Fields> {
  all(): Row<T>[];
  get(id: string | number): Row<T> | undefined;
  /** Calls `listener` now and after each change. Returns a function that stops it. */
  subscribe(listener: (rows: Row<T>[]) => void): () => void;
  /** Whether the record has edits that the server has not answered. */
  state(id: string | number): RecordState;
  create(values: Values<T>): Promise<Row<T>>;
  update(id: string | number, values: Values<T>, options?: EditOptions<T>): Promise<Row<T>>;
  delete(id: string | number, options?: EditOptions<T>): Promise<void>;
  /** An id to give to `create()`, for code that needs it beforehand. */
  newId(): string;
}

export interface Transaction {
  collection<T = Fields>(name: string): TransactionCollection<T>;
}

/** Reads include the transaction's own edits. Nothing here needs to be awaited. */
export interface TransactionCollection<T = Fields> {
  all(): Row<T>[];
  get(id: string | number): Row<T> | undefined;
  create(values: Values<T>): Row<T>;
  update(id: string | number, values: Values<T>, options?: EditOptions<T>): Row<T>;
  delete(id: string | number, options?: EditOptions<T>): void;
}

export type RecordState = "synced" | "waiting" | "held";

export interface EditOptions<T = Fields> {
  /** The record as the user saw it, as when a form opened. By default, as it shows now. */
  base?: Readonly<Partial<T> & { id?: string }>;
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
}

export interface Edit {
  action: "create" | "update" | "delete";
  collection: string;
  id: string;
  data: Fields;
}

export interface Rejection {
  /** Its id in the outbox. */
  id: string;
  writes: Edit[];
  error: FieldSpaceError;
}

/** A collection that the API will not list for this user. */
export interface Refusal {
  collection: string;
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
  /** Everything, and the number of saves so far. */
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

export function connect(options: Options): Promise<Database>;
export function indexedDBStore(): Store;
export function memoryStore(): Store;
