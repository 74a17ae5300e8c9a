import { useEffect, useState } from "react";

import { comments, db, projects, tasks } from "./db";
import { useAttachment, useCommentsOf, useRows, useStatus } from "./hooks";
import type { RowOf } from "./schema.js";

type Report = (error: Error) => void;

export function App() {
  const { connection, unsent } = useStatus();
  const project = useRows(projects).find(({ name }) => name === "Website");
  const rows = useRows(tasks).filter((task) => task.project === project?.id);
  const [chosen, choose] = useState(location.hash.slice(1));
  const [problem, setProblem] = useState("");
  const report: Report = (error) => setProblem(error.message);
  useEffect(() => db.on("rejected", ({ error }) => setProblem(error.message)), []);
  if (!project) return <p>You have no project called Website.</p>;

  const add = (form: FormData) => {
    setProblem("");
    tasks.create({ project: project.id, title: String(form.get("title")) }).catch(report);
  };
  const open = rows.find(({ id }) => id === chosen);
  return (
    <main>
      <h1>Tasks</h1>
      <p>
        <span id="connection">{connection}</span>, <span id="unsent">{unsent}</span> unsent
      </p>
      <p role="alert">{problem}</p>
      <form action={add}>
        <input name="title" aria-label="New task" />
      </form>
      <ul id="tasks">
        {rows.map((task) => (
          <li key={task.id}>
            <a href={`#${task.id}`} onClick={() => choose(task.id)}>
              {task.title}
            </a>
          </li>
        ))}
      </ul>
      {open && <Task key={open.id} task={open} report={report} />}
    </main>
  );
}

function Task({ task, report }: { task: RowOf<"tasks">; report: Report }) {
  const problem = useCommentsOf(task.id);
  const rows = useRows(comments).filter((comment) => comment.task === task.id);
  const url = useAttachment(task);
  const approve = () => tasks.call(task.id, "approve", {}, { optimistic: { status: "done" } });
  const attach = (attachment?: File) => tasks.update(task.id, { attachment });
  const say = (form: FormData) => {
    comments.create({ task: task.id, text: String(form.get("text")) }).catch(report);
  };
  return (
    <section>
      <h2>{task.title}</h2>
      <p id="state">
        {task.status.toUpperCase()} {task.approved_by && `by ${task.approved_by}`}
      </p>
      <button onClick={() => approve().catch(report)}>Approve</button>
      <input type="file" aria-label="Attachment" onChange={({ target }) => attach(target.files?.[0]).catch(report)} />
      {url && (
        <a id="attachment" href={url} download>
          Download
        </a>
      )}
      <p>{problem}</p>
      <ul id="comments">
        {rows.map((comment) => (
          <li key={comment.id}>
            {comment.author_name ?? "You"}: {comment.text}
          </li>
        ))}
      </ul>
      <form action={say}>
        <input name="text" aria-label="New comment" />
      </form>
    </section>
  );
}
