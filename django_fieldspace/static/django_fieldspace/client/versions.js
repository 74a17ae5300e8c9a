// Brings a stored copy to the application's `version`, through its `migrate` steps.

import { UNDESCRIBED } from "./collections.js";
import { FieldSpaceError, causedBy } from "./errors.js";
import { Outbox } from "./outbox.js";
import { ONLY } from "./replica.js";
import { isObject, isOwnField, mapStrings, pick, same } from "./values.js";

/** @import { RecordVersion } from "./history.js" */
/** @import { Entry, Write } from "./outbox.js" */
/** @import { Replica } from "./replica.js" */
/** @import { Change, Fields, Options, Row } from "./types.js" */
/** @typedef {(collection: string, values: Fields) => Fields} Step */

/**
 * Migrate the copy in one save. From then on this tab can write only while it has that version.
 * @param {Replica} replica
 * @param {Options} options
 */
export async function openVersion(replica, { version = 1, migrate = {} }) {
  await adoptReleased(replica);
  await replica.change(() => {
    const stored = replica.table("version").get(ONLY);
    if (stored === version) return [];
    const from = stored ?? 1;
    if (from > version) throw outdated(from, version);
    const numbers = Object.keys(migrate).map(Number);
    const due = numbers.filter((number) => number > from);
    const changes = due.length ? migrated(replica, stepsOf(migrate, due)) : [];
    return [...changes, ["version", ONLY, version]];
  });
  replica.guard = () => {
    const error = supersededError(replica, version);
    if (error) throw error;
  };
}

/**
 * Return why a tab can no longer use its copy, if it cannot.
 * @param {Replica} replica
 * @param {number} version
 */
export function supersededError(replica, version) {
  const stored = replica.table("version").get(ONLY);
  if (stored === undefined) return new FieldSpaceError("closed", "This database has been erased.");
  return stored === version ? undefined : outdated(stored, version);
}

/**
 * @param {number} stored
 * @param {number} version
 */
function outdated(stored, version) {
  const problem = `The stored copy is at version ${stored}, and this code has version ${version}.`;
  return new FieldSpaceError("outdated", `${problem} Load the newer app, which has its edits.`);
}

/**
 * Convert what the client of 0.2.0 stored in another shape: its rejections, and its answers.
 * @param {Replica} replica
 */
function adoptReleased(replica) {
  return replica.change(() => {
    const outbox = new Outbox(replica);
    const rejections = [...replica.table("rejections")];
    for (const [id, { writes: edits, error }] of rejections) {
      const writes = edits.map((edit) => {
        const about = replica.table("collections").get(edit.collection) ?? UNDESCRIBED;
        return { ...edit, about, base: {} };
      });
      outbox.rejected.set(id, { id, order: -1, writes, error });
    }
    for (const { state, writes } of replica.table("version").size ? [] : outbox.entries) {
      if (state === "applied") writes.forEach((write) => outbox.history.noteAnswer(write));
    }
    /** @type {Change[]} */
    const removals = rejections.map(([id]) => ["rejections", id, undefined]);
    return [...outbox.changes(), ...removals];
  });
}

/**
 * Join the steps into one, which gets a copy of the values and leaves `id` and the stamp alone.
 * @param {Record<number, Step>} migrate
 * @param {number[]} numbers
 * @returns {Step}
 */
function stepsOf(migrate, numbers) {
  return (collection, given) => {
    let values = mapStrings(given, String);
    for (const number of numbers) {
      try {
        values = migrate[number](collection, values);
        if (!isObject(values)) throw new TypeError(`It returned ${values} in place of the values.`);
      } catch (error) {
        const problem = `Nothing was changed, because migrate[${number}] failed for ${collection}`;
        throw causedBy("migration_failed", problem, error);
      }
    }
    const own = pick(values, (name, value) => isOwnField(name) && value !== undefined);
    return { ...pick(given, (name) => !isOwnField(name)), ...own };
  };
}

/**
 * @param {Replica} replica
 * @param {Step} step
 * @returns {Change[]}
 */
function migrated(replica, step) {
  return replica.contents().flatMap(([table, key, value]) => {
    const changed = migratedValue(table, key, value, step);
    return changed === value ? [] : [[table, key, changed]];
  });
}

/**
 * @param {string} table
 * @param {string} key
 * @param {any} value
 * @param {Step} step
 */
function migratedValue(table, key, value, step) {
  if (table.startsWith("rows ")) return step(table.slice("rows ".length), value);
  // The old app may have synced rows in the new shape, which a step can spoil. So all come again.
  if (table === "position") return { ...value, cursor: "" };
  if (table.startsWith("pages ") || table === "progress") return undefined;
  if (table === "history") {
    const collection = key.slice(0, key.lastIndexOf("/"));
    return value.map((/** @type {RecordVersion} */ one) => {
      return { ...one, row: migratedRow(collection, one.row, step) };
    });
  }
  if (table !== "outbox" && table !== "rejected") return value;
  const { writes, mending } = /** @type {Entry} */ (value);
  const all = (/** @type {Write[]} */ some) => some.map((write) => migratedWrite(write, step));
  // A sealed entry keeps its key. If that was used, the server says so, and applies nothing more.
  return {
    ...value,
    writes: all(writes),
    mending: mending && { ...mending, from: all(mending.from) },
  };
}

/**
 * @param {Write} write
 * @param {Step} step
 * @returns {Write}
 */
function migratedWrite(write, step) {
  const { action, collection } = write;
  const rows = {
    theirs: migratedRow(collection, write.theirs, step),
    answer: migratedRow(collection, write.answer, step),
  };
  if (action === "call") {
    const optimistic = write.optimistic ?? {};
    const defaults = step(collection, {});
    const isGiven = (/** @type {string} */ name, /** @type {unknown} */ value) => {
      return name in optimistic || !same(value, defaults[name]);
    };
    const shown = pick(step(collection, optimistic), isGiven);
    const base = pick(step(collection, write.base), (name) => name in shown);
    return { ...write, ...rows, optimistic: shown, base };
  }
  if (action === "create") return { ...write, ...rows, data: step(collection, write.data) };
  const before = step(collection, { ...write.unchanged, ...write.base });
  if (action === "delete") return { ...write, ...rows, base: before };
  // A default that a step adds is in both, and so is no edit.
  const after = step(collection, { ...write.unchanged, ...write.data });
  const data = pick(after, (name, value) => !same(value, before[name]));
  const base = pick(before, (name) => name in data);
  const unchanged = pick(after, (name) => !(name in data) && name in (write.unchanged ?? {}));
  return { ...write, ...rows, data, base, unchanged };
}

/**
 * @param {string} collection
 * @param {Row | undefined} row
 * @param {Step} step
 */
function migratedRow(collection, row, step) {
  const hasValues = row && !row.deleted && Object.keys(row).some(isOwnField);
  return hasValues ? /** @type {Row} */ (step(collection, row)) : row;
}
