// The interface of the adapter for TanStack DB.
//
// It spells out the parts of TanStack DB's types that it uses. `npm install <folder>` makes a link,
// and an import of "@tanstack/db" would be looked for beside the folder, where there is none.

import type { Database, Fields } from "./types.js";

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
  commit(): unknown;
  markReady(): void;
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
  sync: { sync(params: SyncParams<T>): () => void; rowUpdateMode: "full" };
  onInsert: MutationFn;
  onUpdate: MutationFn;
  onDelete: MutationFn;
  utils: Utils;
}

/** The argument for TanStack DB's `createCollection()`. */
export function fieldspaceCollectionOptions<T = Fields>(options: {
  db: Database;
  collection: string;
}): CollectionOptions<Item<T>>;

/** The `mutationFn` for TanStack DB's `createTransaction()`. It makes one atomic batch. */
export function fieldspaceMutationFn(db: Database): MutationFn;
