// Reads from a TanStack DB query which values of one field its rows must have.

import { LOCAL_PATTERN, isInexact } from "./values.js";

/** @import { Expression } from "./tanstack-types.js" */
/** @typedef {string | number | boolean} Value */
/** @typedef {{ field: string, values: Value[] }} Filter */

const LOCAL_ID = new RegExp(`^${LOCAL_PATTERN}$`);

/**
 * Return a filter that every row of the query passes, on the first of `fields` that has one.
 * Only equality is used: the database may order and fold text differently from TanStack DB.
 * @param {Expression | undefined} where
 * @param {readonly string[]} fields
 * @returns {Filter | undefined}
 */
export function filterFor(where, fields) {
  for (const field of fields) {
    const values = where && valuesOf(field, where);
    if (values) return { field, values };
  }
  return undefined;
}

/**
 * List the values that the field can have where the expression is true. Undefined means any.
 * @param {string} field
 * @param {Expression} expression
 * @returns {Value[] | undefined}
 */
function valuesOf(field, { name, args = [] }) {
  if (name === "and") return args.map((part) => valuesOf(field, part)).find(Boolean);
  if (name === "or") {
    const lists = args.map((part) => valuesOf(field, part));
    return lists.every((list) => list !== undefined) ? lists.flat() : undefined;
  }
  if (name !== "eq" && name !== "in") return undefined;
  const [reference, constant] = name === "eq" && args[0].type === "val" ? [args[1], args[0]] : args;
  const isField = reference.path?.length === 1 && reference.path[0] === field;
  if (!isField || constant.type !== "val") return undefined;
  const given = name === "eq" ? [constant.value] : constant.value;
  if (!Array.isArray(given)) return undefined;
  const values = given.filter(canMatchOnServer);
  return values.every(isExactInJson) ? values : undefined;
}

/**
 * In TanStack DB null equals nothing. A `local-` id is known only here, and the server refuses it.
 * @param {unknown} value
 */
function canMatchOnServer(value) {
  if (typeof value === "string") return !LOCAL_ID.test(value);
  return value !== null && value !== undefined;
}

/** @param {unknown} value */
function isExactInJson(value) {
  if (typeof value === "number") return Number.isFinite(value) && !isInexact(value);
  return typeof value === "string" || typeof value === "boolean";
}
