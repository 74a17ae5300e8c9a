// The interface of the adapter for TanStack DB.
//
// It spells out the parts of TanStack DB's types that it uses. `npm install <folder>` makes a link,
// and an import of "@tanstack/db" would be looked for beside the folder, where there is none.

import type { Database, Fields, NameIn, TypesOf } from "./types.js";

/** A record. Unlike a `Row` it is not read-only, since TanStack DB edits drafts of it. */
export type Item<T = Fields> = T & { id: string; last_modified?: number };

export type Utils = {
  /** The id for a record that is about to be inserted. */
  newId(): string;
  /** The router's prefix of the collection. */
  fieldspaceName(): string;
};

export interface SyncParams<T> {
  begin(): void;
  write(message: { type: "update"; value: T } | { type: "delete"; key: string }): void;
  commit(): true | Promise<void>;
  markReady(): void;
}

/** A part of a query's `where`: a field's `path`, a `value`, or a function's `name` and `args`. */
export interface Expression {
  type: string;
  path?: string[];
  value?: unknown;
  name?: string;
  args?: Expression[];
}

export interface SubsetOptions {
  where?: Expression;
}

export interface SyncResult {
  loadSubset(options: SubsetOptions): true | Promise<void>;
  unloadSubset(options: SubsetOptions): void;
  cleanup(): void;
}

export interface Mutation {
  type: "insert" | "update" | "delete";
  key: any;
  changes: object;
  modified: object;
  collection: { id: string; utils: Partial<Utils> };
}

export type MutationFn = (params: { transaction: { mutations: Mutation[] } }) => Promise<void>;

export interface CollectionOptions<T> {
  id: string;
  getKey(item: T): string;
  syncMode: "eager" | "on-demand";
  sync: { sync(params: SyncParams<T>): SyncResult; rowUpdateMode: "full" };
  onInsert: MutationFn;
  onUpdate: MutationFn;
  onDelete: MutationFn;
  utils: Utils;
}

/** The argument for TanStack DB's `createCollection()`. A schema gives the rows' type. */
export function fieldspaceCollectionOptions<S extends object, Name extends NameIn<S>>(options: {
  db: Database<S>;
  collection: Name;
  /** Loads rows as queries need them, by the first of these fields that a query compares. */
  filterFields?: readonly (NameIn<TypesOf<S, Name>["row"]> | "id")[];
}): CollectionOptions<Item<TypesOf<S, Name>["row"]>>;
export function fieldspaceCollectionOptions<T = Fields>(options: {
  db: Database;
  collection: string;
  filterFields?: readonly string[];
}): CollectionOptions<Item<T>>;

/** The `mutationFn` for TanStack DB's `createTransaction()`. It makes one atomic batch. */
export function fieldspaceMutationFn<S = undefined>(db: Database<S>): MutationFn;
